"""Formats the output of `treadle describe`: a Task's fields, followed by a table for each section."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from treadle.api.durations import format_duration
from treadle.api.limits import compact_json, truncate
from treadle.api.task import Task
from treadle.api.workflow import Stage
from treadle.api.workflow_status import StageStatus
from treadle.cli.cluster.related_objects import RelatedObjects
from treadle.cli.render.task_table import format_schedule, format_task_type
from treadle.cli.render.terminal import StatusCell, format_age, format_table
from treadle.core.dependencies.prerequisites import PrerequisiteState, PrerequisiteType, list_prerequisites
from treadle.core.status.messages import format_time
from treadle.kube.resources import Body

_TableRows = list[Sequence[object]]

_MAX_ROWS = 20
_MAX_FIELD_LENGTH = 300
_MAX_CELL_LENGTH = 60


@dataclass(frozen=True, slots=True)
class TaskDescription:
    task: Task
    related: RelatedObjects
    now: datetime
    wide: bool
    """Whether to show long values and long lists in full."""

    def render(self) -> str:
        fields = [(f"{label}:", value) for label, value in self._fields() if value not in (None, "")]
        sections = {
            "Waits for": self._prerequisite_rows(),
            "Stages": self._stage_rows(),
            "Failed items": self._failed_item_rows(),
            "History": self._history_rows(),
            "Events": self._event_rows(),
        }
        tables = (f"{title}:\n{format_table(rows, indent='  ')}" for title, rows in sections.items() if rows)
        return "\n\n".join((format_table(fields), *tables))

    def _fields(self) -> Iterator[tuple[str, object]]:
        task, spec, status = self.task, self.task.spec, self.task.status
        dependencies = ", ".join(entry.name or f"({entry.selector})" for entry in spec.depends_on or ())
        object_ref = spec.object_ref
        yield "Name", task.metadata.name
        yield "Namespace", task.metadata.namespace
        yield "Labels", ", ".join(f"{key}={value}" for key, value in task.labels.items())
        yield "Created", self._format_time(task.metadata.creation_timestamp)
        yield "Creator", task.creator
        yield "Type", format_task_type(task)
        yield "Params", self._format_json(spec.params)
        yield "Schedule", format_schedule(task)
        yield "Depends on", self._shorten(dependencies, _MAX_FIELD_LENGTH)
        yield "Triggers", ", ".join(spec.triggers or ())
        yield "Scopes", ", ".join(spec.scopes or ())
        yield "Works on", object_ref and "/".join(filter(None, (object_ref.kind, object_ref.name)))
        yield "Phase", StatusCell(status.phase)
        yield "Reason", status.reason
        yield "Message", status.message
        yield "Run", status.run_id
        yield "Attempts", status.attempts
        yield "Due", self._format_time(status.run_at)
        yield "Start by", self._format_time(spec.start_by)
        yield "Finish by", self._format_time(spec.finish_by)
        yield "Started", self._format_time(status.started_at)
        yield "Finished", self._format_time(status.finished_at)
        if claim := status.claim:
            yield "Claimed by", f"{claim.owner}, in queue {claim.queue} at cost {claim.cost}"
            yield "Deadline", None if claim.for_each else self._format_time(claim.deadline)
        if progress := status.progress:
            counts = " of ".join(f"{n:.15g}" for n in (progress.done, progress.total) if n is not None)
            yield "Progress", ": ".join(filter(None, (counts, progress.message)))
        if items := status.items:
            yield "Items", f"{items.succeeded} succeeded and {items.failed} failed, of {items.total}"
        yield "Result", self._format_json(status.result)
        yield "Error", status.error
        yield "Exit code", status.exit_code
        yield "State", self._format_json(status.state or None)
        yield "Skipped slots", status.skipped_slots
        yield "Lost workers", status.lost_workers
        if spec.ttl_after_finished is not None:
            yield "Deleted", f"{format_duration(spec.ttl_after_finished)} after it finishes"

    def _prerequisite_rows(self) -> _TableRows:
        rows: _TableRows = []
        hidden = 0
        for index, entry in enumerate(list_prerequisites(self.task, self.related.tasks_by_name)):
            # The Task's status refers users here for the full list, so only met entries may be hidden.
            if not self.wide and index >= _MAX_ROWS and entry.state is PrerequisiteState.MET:
                hidden += 1
            elif entry.type is not PrerequisiteType.OTHER:
                rows.append((StatusCell(entry.state), f"{entry.type} {entry.subject}", entry.detail))
        if hidden:
            rows.append((StatusCell(PrerequisiteState.MET), f"{hidden} more", "-o wide shows them"))
        if self.related.task_type and (limit := self.related.task_type.status.waiting):
            rows.append((StatusCell(PrerequisiteState.UNMET), "capacity", limit.message))
        return rows

    def _stage_rows(self) -> _TableRows:
        status = self.task.status
        planned = status.plan.stages if status.plan else self.task.spec.stages or ()
        specs = {stage.name: stage for stage in planned}
        rows: _TableRows = []
        for stage in status.stages or [StageStatus(name=name) for name in specs]:
            action = stage.task_type or _format_stage_action(specs.get(stage.name))
            took = _format_elapsed(stage.started_at, stage.finished_at or status.finished_at or self.now)
            result = self._format_json(stage.result, _MAX_CELL_LENGTH)
            rows.append((stage.name, action, StatusCell(stage.phase), stage.attempts, took, result))
        return rows and [("NAME", "DOES", "PHASE", "ATTEMPTS", "TOOK", "RESULT"), *rows]

    def _failed_item_rows(self) -> _TableRows:
        items = self.task.status.items
        rows: _TableRows = [(failure.index, failure.error) for failure in (items and items.failures) or ()]
        return rows and [("INDEX", "ERROR"), *rows]

    def _history_rows(self) -> _TableRows:
        rows: _TableRows = []
        for run in self.task.status.history or ():
            ended = f"{format_age(self.now - run.finished_at)} ago"
            waited = _format_elapsed(run.scheduled_at, run.started_at)
            took = _format_elapsed(run.started_at, run.finished_at)
            error = run.error if run.outcome != "Succeeded" else None
            result = self._shorten(error) if error else self._format_json(run.result, _MAX_CELL_LENGTH)
            rows.append((run.run_id, StatusCell(run.outcome), ended, waited, took, run.attempts, result))
        return rows and [("RUN", "OUTCOME", "ENDED", "WAITED", "TOOK", "ATTEMPTS", "RESULT"), *rows]

    def _event_rows(self) -> _TableRows:
        if (events := self.related.events) is None:
            return [("You are not allowed to read Events in this namespace.",)]
        events = sorted(events, key=_event_sort_key)
        rows: _TableRows = []
        for event in events if self.wide else events[-_MAX_ROWS:]:
            age = format_age(self.now - _event_sort_key(event)[0])
            rows.append((age, StatusCell(event.get("type", "")), event.get("reason"), event.get("message")))
        return rows and [("AGE", "TYPE", "REASON", "MESSAGE"), *rows]

    def _format_time(self, time: datetime | None) -> str | None:
        if time is None:
            return None
        distance = format_age(abs(time - self.now))
        return f"{format_time(time)} " + (f"(in {distance})" if time > self.now else f"({distance} ago)")

    def _format_json(self, value: object, max_length: int = _MAX_FIELD_LENGTH) -> str | None:
        return None if value is None else self._shorten(compact_json(value), max_length)

    def _shorten(self, text: str, max_length: int = _MAX_CELL_LENGTH) -> str:
        return text if self.wide else truncate(text, max_length)


def _format_stage_action(stage: Stage | None) -> str | None:
    if stage is None:
        return None
    if stage.sleep is not None:
        return f"(sleep {format_duration(stage.sleep)})"
    return "(message)" if stage.wait_for_message else stage.task_type or "(by expression)"


def _event_sort_key(event: Body) -> tuple[datetime, int]:
    """Event times are whole seconds, so the resource version orders the Events within one second."""
    time = event.get("lastTimestamp") or event["metadata"]["creationTimestamp"]
    return datetime.fromisoformat(time), int(event["metadata"]["resourceVersion"])


def _format_elapsed(start: datetime | None, end: datetime | None) -> str | None:
    if start is None or end is None:
        return None
    elapsed = max(end - start, timedelta(0))
    return f"{elapsed.total_seconds():.2f}s" if elapsed < timedelta(seconds=10) else format_age(elapsed)
