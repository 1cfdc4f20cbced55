"""What a Task waits for, in more detail than its status has room for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum

from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.api.workflow import Dependency
from treadle.core.dependencies.relations import dependency_state_of
from treadle.core.status.messages import format_time

# The entries for dependencies and the batch say these better than the status does.
_SPELT_OUT = (Reason.WAITING_FOR_DEPENDENCIES, Reason.WAITING_FOR_BATCH, Reason.DEPENDENCY_FAILED)


class PrerequisiteKind(StrEnum):
    TASK = "task"
    SELECTOR = "selector"
    BATCH = "batch"
    MESSAGE = "message"
    TIME = "time"
    OTHER = "other"


class PrerequisiteState(StrEnum):
    FAILED = "failed"
    UNMET = "unmet"
    MET = "met"


@dataclass(frozen=True, slots=True)
class Prerequisite:
    kind: PrerequisiteKind
    subject: str
    """A Task's, batch's or stage's name, a selector, a time, or the status's reason."""
    standing: PrerequisiteState
    detail: str


def needs_related_tasks(task: Task) -> bool:
    """Whether `prerequisites` will look at other Tasks. They count only until a run starts."""
    status = task.status
    still_to_start = status.started_at is None and not status.phase.finished
    related = bool(task.spec.depends_on or task.spec.batch)
    return related and (still_to_start or status.reason == Reason.DEPENDENCY_FAILED)


def list_prerequisites(task: Task, neighbours: Mapping[str, Task]) -> list[Prerequisite]:
    """The failed first and the met last. `neighbours` are the Tasks of its namespace, by name."""
    found = list(_own(task))
    if needs_related_tasks(task):
        for entry in task.spec.depends_on or ():
            found += _dependency(task, entry, neighbours)
        found += _batch(task, neighbours)
    return sorted(dict.fromkeys(found), key=lambda each: list(PrerequisiteState).index(each.standing))


def _own(task: Task) -> Iterator[Prerequisite]:
    status, stage = task.status, task.status.stage
    if status.phase.finished or status.phase is Phase.RUNNING or status.reason in _SPELT_OUT:
        return
    if status.phase is Phase.WAITING and stage and stage.wait_for_message:
        since, timeout = (
            status.stage_status and status.stage_status.started_at,
            stage.wait_for_message.timeout,
        )
        until = f" by {format_time(since + timeout)}" if since and timeout else ""
        how = f"send it{until}, as with `treadle send {task.metadata.name} {stage.name} MESSAGE`"
        yield Prerequisite(PrerequisiteKind.MESSAGE, stage.name, PrerequisiteState.UNMET, how)
    elif status.phase in (Phase.SCHEDULED, Phase.WAITING) and status.run_at:
        yield Prerequisite(
            PrerequisiteKind.TIME, format_time(status.run_at), PrerequisiteState.UNMET, status.message
        )
    else:
        yield Prerequisite(PrerequisiteKind.OTHER, status.reason, PrerequisiteState.UNMET, status.message)


def _dependency(task: Task, entry: Dependency, neighbours: Mapping[str, Task]) -> Iterator[Prerequisite]:
    if entry.selector is None:
        assert entry.name
        yield _one_task(entry.name, neighbours.get(entry.name), entry)
        return
    members = [
        _one_task(name, other, entry)
        for name, other in neighbours.items()
        if name != task.metadata.name and entry.selector.matches(other.labels)
    ]
    behind = [member for member in members if member.standing is not PrerequisiteState.MET]
    least = 0 if entry.optional else entry.count or 0
    if any(member.standing is PrerequisiteState.FAILED for member in behind):
        standing = PrerequisiteState.FAILED
    else:
        standing = PrerequisiteState.UNMET if behind or len(members) < least else PrerequisiteState.MET
    detail = f"{len(members) - len(behind)} of {len(members)} matching Tasks are met"
    if len(members) < least:
        detail += f"; at least {least} must match"
    yield Prerequisite(PrerequisiteKind.SELECTOR, str(entry.selector), standing, detail)
    yield from behind


def _one_task(name: str, other: Task | None, entry: Dependency) -> Prerequisite:
    if other is None and entry.optional:
        return Prerequisite(
            PrerequisiteKind.TASK, name, PrerequisiteState.MET, "does not exist, and is optional"
        )
    if other is None:
        return Prerequisite(PrerequisiteKind.TASK, name, PrerequisiteState.UNMET, "does not exist yet")
    outcome = dependency_state_of(other)
    if outcome.dooms(entry.require):
        standing = PrerequisiteState.FAILED
    else:
        standing = PrerequisiteState.MET if outcome.meets(entry.require) else PrerequisiteState.UNMET
    return Prerequisite(
        PrerequisiteKind.TASK, name, standing, f"is {other.status.phase} ({other.status.reason})"
    )


def _batch(task: Task, neighbours: Mapping[str, Task]) -> Iterator[Prerequisite]:
    if batch := task.spec.batch:
        present = sum(
            each.spec.batch is not None and each.spec.batch.name == batch.name for each in neighbours.values()
        )
        standing = (
            PrerequisiteState.UNMET
            if task.status.reason == Reason.WAITING_FOR_BATCH
            else PrerequisiteState.MET
        )
        yield Prerequisite(
            PrerequisiteKind.BATCH, batch.name, standing, f"{present} of {batch.size} members exist"
        )
