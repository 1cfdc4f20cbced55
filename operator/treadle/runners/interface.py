"""The interface between the controller and a runner."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from treadle.api.task import Task
from treadle.core.attempts.states import AttemptObservation
from treadle.core.queues.dispatch import Usage
from treadle.core.task_types.policy import QueueKey, ValidatedTaskType


@dataclass(frozen=True, slots=True)
class Leftovers:
    """What is left of a Task's attempts, other than the claimed one."""

    task_name: str
    queue: QueueKey
    usages: tuple[Usage, ...] = ()
    """Of those that may still be running."""
    clean_up: Callable[[], Awaitable[None]] | None = None
    """Stops and removes what should go. Call it only once the Task is known to be as it was seen."""
    requeue_at: datetime | None = None
    certain: bool = False
    """This replica has seen each of them claimed, so the Task's not claiming them now is no stale news."""


class Runner(Protocol):
    """A runner reports each change to a Task's attempts by calling back with the Task's UID."""

    def observe(self, task: Task) -> AttemptObservation:
        """The claimed attempt, as far as it is known without asking."""

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        """`task` is None once it is deleted."""

    async def start(self, task: Task, task_type: ValidatedTaskType) -> None:
        """Makes the claimed attempt. Doing so twice makes it once."""

    async def inspect(self, task: Task) -> None:
        """Finds out what `sight` cannot tell."""

    async def refresh(self, namespace: str) -> None:
        """Catches up with all that an earlier owner may have started in the namespace."""
