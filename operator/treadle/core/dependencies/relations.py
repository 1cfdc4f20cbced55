"""How one Task stands to others: as a dependency, as a dependant and as a member of a batch."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto

from treadle.api.limits import MAX_GATHERED_BYTES, json_size, truncate
from treadle.api.names import RESET_ANNOTATION
from treadle.api.reasons import Reason
from treadle.api.selector import Selector
from treadle.api.task import Task
from treadle.api.task_status import Cause, Phase
from treadle.api.workflow import Require
from treadle.api.workflow_status import DependencyResults
from treadle.core.status.runs import is_recurring

# A message that named more would change, and be written, as each of them finished.
NAMES_SHOWN = 3
CYCLE_SHOWN = 50


class DependencyState(Enum):
    """What a Task is to those that depend on it."""

    UNFINISHED = auto()
    SUCCEEDED = auto()
    FAILED = auto()
    LAPSED = auto()
    """It recurs and its last run failed, so it may yet succeed."""

    def meets(self, require: Require) -> bool:
        return self is DependencyState.SUCCEEDED or (
            self is not DependencyState.UNFINISHED and require is Require.FINISHED
        )

    def dooms(self, require: Require) -> bool:
        return self is DependencyState.FAILED and require is Require.SUCCEEDED


@dataclass(frozen=True, slots=True)
class TaskRelations:
    failed: str | None = None
    """A dependency that had to succeed."""
    cycle: tuple[str, ...] = ()
    unmet_names: tuple[tuple[str, bool], ...] = ()
    """At most one more than is shown, each with whether it exists."""
    unmet_selector: tuple[Selector, int] | None = None
    batch_complete: bool = True
    awaited: bool = False
    """An unfinished Task depends on this one, or needs it to make up its batch."""
    gather: Callable[[], DependencyResults] = DependencyResults


def dependency_state_of(task: Task) -> DependencyState:
    """One that has been edited or asked to run again is unfinished until its owner has said otherwise."""
    status = task.status
    asked = (
        status.run_requested
        or task.run_now_request not in (None, status.last_run_now)
        or task.reset_request not in (None, status.last_reset)
    )
    if asked or status.observed_generation != task.metadata.generation:
        return DependencyState.UNFINISHED
    if status.phase.finished:
        return DependencyState.SUCCEEDED if status.phase is Phase.SUCCEEDED else DependencyState.FAILED
    resting = status.phase in (Phase.SCHEDULED, Phase.SUSPENDED) and status.started_at is None
    if (
        resting
        and status.history
        and (is_recurring(task, status) or status.not_before or status.reason == Reason.SUSPENDED_BY_RESULT)
    ):
        return (
            DependencyState.SUCCEEDED
            if status.history[0].outcome is Phase.SUCCEEDED
            else DependencyState.LAPSED
        )
    return DependencyState.UNFINISHED


def collect_dependency_results(dependencies: Iterable[Task]) -> DependencyResults:
    """The counts are always whole. The results are taken in order for as long as they fit."""
    tasks, total, succeeded, room = {}, 0, 0, MAX_GATHERED_BYTES
    for task in dependencies:
        status = task.status
        phase = status.history[0].outcome if status.history and not status.phase.finished else status.phase
        total, succeeded = total + 1, succeeded + (phase is Phase.SUCCEEDED)
        if room >= 0:
            entry = {
                "phase": phase.value,
                "result": status.result,
                "error": truncate(status.error or "", 256),
            }
            room -= json_size({task.metadata.name: entry})
            if room >= 0:
                tasks[task.metadata.name] = entry
    return DependencyResults(
        total=total, succeeded=succeeded, failed=total - succeeded, incomplete=room < 0, tasks=tasks
    )


def failed_dependency_cause(relations: TaskRelations) -> Cause | None:
    if relations.failed is None:
        return None
    return Cause(
        reason=Reason.DEPENDENCY_FAILED,
        message=f"It needs Task {relations.failed} to succeed, and that failed or was cancelled. "
        f"Once that is mended, set the annotation {RESET_ANNOTATION} here to a new value.",
    )


def unmet_dependency_cause(task: Task, relations: TaskRelations) -> Cause | None:
    if relations.cycle:
        members = truncate(", ".join(relations.cycle), 800) + " and perhaps more" * (
            len(relations.cycle) == CYCLE_SHOWN
        )
        message = f"These Tasks wait for each other: {members}. Take one of them out of another's dependsOn."
        return Cause(reason=Reason.DEPENDENCY_CYCLE, message=message)
    if (batch := task.spec.batch) and not relations.batch_complete:
        message = f"Waiting for all {batch.size} members of batch {batch.name} to exist."
        return Cause(reason=Reason.WAITING_FOR_BATCH, message=message)
    if unmet := _unmet(relations):
        return Cause(reason=Reason.WAITING_FOR_DEPENDENCIES, message=truncate(f"Waiting for {unmet}."))
    return None


def _unmet(relations: TaskRelations) -> str | None:
    if len(relations.unmet_names) > NAMES_SHOWN:
        return "the Tasks in spec.dependsOn; `treadle describe` lists them"
    if relations.unmet_names:
        names = (
            name if exists else f"{name} (which does not exist yet)" for name, exists in relations.unmet_names
        )
        return f"Task{'s' * (len(relations.unmet_names) > 1)} {', '.join(names)}"
    if relations.unmet_selector:
        selector, count = relations.unmet_selector
        return f"the Tasks that match {selector}, of which there must be at least {count}"
    return None
