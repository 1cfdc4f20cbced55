"""What goes into a decision about one Task, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import Self

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_status import Cause, TaskStatus
from treadle.api.workflow_status import ItemRange
from treadle.core.attempts.states import AttemptObservation
from treadle.core.dependencies.relations import TaskRelations
from treadle.core.queues.cache import Assignment
from treadle.core.queues.dispatch import QueueEntry
from treadle.core.task_types.policy import TaskPolicy, ValidatedTaskType, policy_for

_UNRELATED = TaskRelations()
_TIME_TO_CATCH_UP = timedelta(seconds=30)


def _no_type(_: str) -> None:
    return None


@dataclass(frozen=True, slots=True)
class QueueOwner:
    """The deciding replica, in its term as the owner of the Task's queue."""

    name: str
    epoch: int
    reconnected_at: datetime | None = None
    """When it last got through to the API server again, after being out of touch."""

    def extend_after_outage(self, deadline: datetime) -> datetime:
        """Kubelets and external workers may have been out of touch too, and need time to say what ended."""
        return max(deadline, self.reconnected_at + _TIME_TO_CATCH_UP) if self.reconnected_at else deadline


@dataclass(frozen=True, slots=True)
class Snapshot:
    task: Task
    task_type: ValidatedTaskType | None
    settings: Settings
    owner: QueueOwner
    now: datetime
    attempt: AttemptObservation
    """Of the claimed attempt, if there is one."""
    earlier_attempt_live: bool = False
    assignment: Assignment | None = None
    """Set when the queue has made room for the Task."""
    limited_by: Cause | None = None
    """The limit that keeps Tasks of this type waiting."""
    pool_problem: Cause | None = None
    """Why the type's pool has no workers."""
    reported: frozenset[str] = frozenset()
    """Runs that the webhook has been told of."""
    preempted: bool = False
    """The attempt cannot start, and its share of the queue is wanted by work that can."""
    relations: TaskRelations = _UNRELATED
    other_types: Callable[[str], ValidatedTaskType | None] = _no_type
    """Finds the types of later stages."""
    in_background: bool = False
    """The decision is made beside the loop, so its expressions may take long."""
    between_runs: bool = False
    """A run has ended in this decision with no attempt. The next must not, or there might be no end."""

    def find_type(self, name: str) -> ValidatedTaskType | None:
        known = self.task_type
        return known if known and known.key.name == name else self.other_types(name)

    def with_type_of(self, status: TaskStatus) -> Self:
        """A stage of another type gets no room until that is stored, since its queue may be another's."""
        name = self.task.type_name(status)
        task_type = self.find_type(name) if name else None
        if task_type is self.task_type:
            return self
        return replace(self, task_type=task_type, assignment=None, limited_by=None, pool_problem=None)

    @property
    def revision(self) -> str:
        """Changes whenever the Task's spec or its type's does."""
        return f"{self.task_type.source.revision if self.task_type else ''}.{self.task.metadata.generation}"

    @property
    def policy(self) -> TaskPolicy | None:
        return (
            policy_for(self.task, self.task.status, self.task_type.source, self.settings)
            if self.task_type
            else None
        )


class Action(Enum):
    START = auto()
    """Have the runner make the claimed attempt."""
    INSPECT = auto()
    """Have the runner read the attempt's state directly."""
    SEND_CHUNK = auto()
    """Hand a chunk of items to the worker that the grant names."""
    STOP_CHUNKS = auto()
    """Have the workers end their chunks."""
    EVALUATE_IN_BACKGROUND = auto()
    """Decide again beside the loop, because the Task's expressions take long."""
    TRIGGER = auto()
    """Ask the Tasks in `pendingTriggers` to run."""
    DELETE = auto()
    """Delete the Task."""


@dataclass(frozen=True, slots=True)
class Event:
    """Something worth an Event."""

    reason: str
    message: str
    warning: bool = True


@dataclass(frozen=True, slots=True)
class Decision:
    status: TaskStatus
    """To be written, if it differs, before anything else here is done."""
    action: Action | None = None
    events: tuple[Event, ...] = ()
    entry: QueueEntry | None = None
    """The room that the Task needs in its queue, for as long as nothing of its attempt exists."""
    chunk: ItemRange | None = None
    """The items to send."""
    count_against_rate_limit: bool = False
    """An external worker has started the attempt, which must be counted against the rate limit."""
    requeue_at: datetime | None = None
    """When to decide again if nothing else happens."""

    def requeue_by(self, time: datetime | None, after: datetime | None = None) -> Self:
        """A time that is not `after` the given one has had its turn."""
        if time is None or (after and time <= after):
            return self
        return replace(self, requeue_at=min(self.requeue_at or time, time))
