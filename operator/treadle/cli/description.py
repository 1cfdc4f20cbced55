"""All about one Task, for a person."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from treadle.api.durations import format_duration
from treadle.api.limits import compact_json, truncate
from treadle.api.task import Task
from treadle.api.workflow import Stage
from treadle.api.workflow_status import StageStatus
from treadle.cli.listing import kind_of_work, schedule_text
from treadle.cli.surroundings import Surroundings
from treadle.cli.terminal import State, span, table
from treadle.core.dependencies.prerequisites import PrerequisiteKind, PrerequisiteState, list_prerequisites
from treadle.core.status.messages import format_time

_Rows = list[Sequence[object]]

_ROWS_SHOWN = 20
_VALUE_LENGTH = 300
_CELL_LENGTH = 60


def description(task: Task, around: Surroundings, now: datetime, *, whole: bool) -> str:
    """Unless it is to be `whole`, long values and long lists are cut."""
    facts = [(f"{name}:", value) for name, value in _facts(task, now, whole) if value not in (None, "")]
    sections = {
        "Waits for": _waits(task, around, whole),
        "Stages": _stages(task, now, whole),
        "Failed items": _failed_items(task),
        "History": _history(task, now, whole),
        "Events": _events(around.events, now, whole),
    }
    parts = (f"{title}:\n{table(rows, indent='  ')}" for title, rows in sections.items() if rows)
    return "\n\n".join((table(facts), *parts))


def _facts(task: Task, now: datetime, whole: bool) -> Iterator[tuple[str, object]]:
    about, spec, status = task.metadata, task.spec, task.status
    length = None if whole else _VALUE_LENGTH
    yield "Name", about.name
    yield "Namespace", about.namespace
    yield "Labels", ", ".join(f"{key}={value}" for key, value in task.labels.items())
    yield "Created", _time(about.creation_timestamp, now)
    yield "Creator", task.creator
    yield "Type", kind_of_work(task)
    yield "Params", _json(spec.params, length)
    yield "Schedule", schedule_text(task)
    yield (
        "Depends on",
        _cut(", ".join(each.name or f"({each.selector})" for each in spec.depends_on or ()), length),
    )
    yield "Triggers", ", ".join(spec.triggers or ())
    yield "Scopes", ", ".join(spec.scopes or ())
    yield "Works on", spec.object_ref and "/".join(filter(None, (spec.object_ref.kind, spec.object_ref.name)))
    yield "Phase", State(status.phase)
    yield "Reason", status.reason
    yield "Message", status.message
    yield "Run", status.run_id
    yield "Attempts", status.attempts
    yield "Due", _time(status.run_at, now)
    yield "Start by", _time(spec.start_by, now)
    yield "Finish by", _time(spec.finish_by, now)
    yield "Started", _time(status.started_at, now)
    yield "Finished", _time(status.finished_at, now)
    if claim := status.claim:
        yield "Claimed by", f"{claim.owner}, in queue {claim.queue} at cost {claim.cost}"
        yield "Deadline", None if claim.for_each else _time(claim.deadline, now)
    if progress := status.progress:
        count = " of ".join(f"{each:.15g}" for each in (progress.done, progress.total) if each is not None)
        yield "Progress", ": ".join(filter(None, (count, progress.message)))
    if items := status.items:
        yield "Items", f"{items.succeeded} succeeded and {items.failed} failed, of {items.total}"
    yield "Result", _json(status.result, length)
    yield "Error", status.error
    yield "Exit code", status.exit_code
    yield "State", _json(status.state or None, length)
    yield "Skipped slots", status.skipped_slots
    yield "Lost workers", status.lost_workers
    if spec.ttl_after_finished is not None:
        yield "Deleted", f"{format_duration(spec.ttl_after_finished)} after it finishes"


def _waits(task: Task, around: Surroundings, whole: bool) -> _Rows:
    rows: _Rows = []
    found = list_prerequisites(task, around.neighbours)
    # The status sends people here for the full list, so only what is met may be left out.
    shown = [
        each
        for index, each in enumerate(found)
        if whole or index < _ROWS_SHOWN or each.standing is not PrerequisiteState.MET
    ]
    for each in shown:
        if each.kind is not PrerequisiteKind.OTHER:
            rows.append((State(each.standing), f"{each.kind} {each.subject}", each.detail))
    if len(shown) < len(found):
        rows.append((State(PrerequisiteState.MET), f"{len(found) - len(shown)} more", "-o wide shows them"))
    if around.task_type and (limit := around.task_type.status.waiting):
        rows.append((State(PrerequisiteState.UNMET), "room", limit.message))
    return rows


def _stages(task: Task, now: datetime, whole: bool) -> _Rows:
    status = task.status
    stated = {stage.name: stage for stage in (status.plan.stages if status.plan else task.spec.stages or ())}
    rows: _Rows = [
        (
            record.name,
            record.task_type or _work_of(stated.get(record.name)),
            State(record.phase),
            record.attempts,
            record.started_at
            and _took((record.finished_at or status.finished_at or now) - record.started_at),
            _json(record.result, None if whole else _CELL_LENGTH),
        )
        for record in status.stages or [StageStatus(name=name) for name in stated]
    ]
    return rows and [("NAME", "DOES", "PHASE", "ATTEMPTS", "TOOK", "RESULT"), *rows]


def _work_of(stage: Stage | None) -> str | None:
    if stage is None:
        return None
    if stage.sleep is not None:
        return f"(sleep {format_duration(stage.sleep)})"
    return "(message)" if stage.wait_for_message else stage.task_type or "(by expression)"


def _failed_items(task: Task) -> _Rows:
    failures = task.status.items.failures if task.status.items else ()
    return [("INDEX", "ERROR"), *((each.index, each.error) for each in failures)] if failures else []


def _history(task: Task, now: datetime, whole: bool) -> _Rows:
    length = None if whole else _CELL_LENGTH
    rows: _Rows = [
        (
            run.run_id,
            State(run.outcome),
            f"{span(now - run.finished_at)} ago",
            run.started_at and _took(run.started_at - run.scheduled_at),
            run.started_at and _took(run.finished_at - run.started_at),
            run.attempts,
            _cut(run.error, length)
            if run.error and run.outcome != "Succeeded"
            else _json(run.result, length),
        )
        for run in task.status.history or ()
    ]
    return rows and [("RUN", "OUTCOME", "ENDED", "WAITED", "TOOK", "ATTEMPTS", "RESULT"), *rows]


def _events(events: list[dict[str, Any]] | None, now: datetime, whole: bool) -> _Rows:
    if events is None:
        return [("You may not read Events in this namespace.",)]
    # Their times are in whole seconds, so within one only the order of writing tells.
    in_order = sorted(events, key=lambda event: (_when(event), int(event["metadata"]["resourceVersion"])))
    rows: _Rows = [
        (span(now - _when(event)), State(event.get("type", "")), event.get("reason"), event.get("message"))
        for event in (in_order if whole else in_order[-_ROWS_SHOWN:])
    ]
    return rows and [("AGE", "TYPE", "REASON", "MESSAGE"), *rows]


def _when(event: dict[str, Any]) -> datetime:
    return datetime.fromisoformat(event.get("lastTimestamp") or event["metadata"]["creationTimestamp"])


def _time(time: datetime | None, now: datetime) -> str | None:
    if time is None:
        return None
    return (
        f"{format_time(time)} (in {span(time - now)})"
        if time > now
        else f"{format_time(time)} ({span(now - time)} ago)"
    )


def _took(length: timedelta) -> str:
    return f"{max(length.total_seconds(), 0):.2f}s" if length < timedelta(seconds=10) else span(length)


def _json(value: object, length: int | None) -> str | None:
    return None if value is None else _cut(compact_json(value), length)


def _cut(text: str, length: int | None) -> str:
    return truncate(text, length) if length else text
