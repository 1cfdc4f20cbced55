"""The interface between the controller and a runner.

To add a runner, subclass `Runner` in a new package and add it to `RUNNERS` in `registry.py`.
"""

from collections.abc import Awaitable, Callable, Mapping, Set
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.workflow_status import ItemRange
from treadle.core.attempts.states import AttemptObservation
from treadle.core.queues.cache import Assignment
from treadle.core.queues.dispatch import Usage, WorkerSlots
from treadle.core.queues.worker_pools import PoolStatus
from treadle.core.task_types.keys import QueueKey, TaskTypeKey
from treadle.core.task_types.validated_type import ValidatedTaskType
from treadle.kube.cache import ObjectCache
from treadle.kube.clock import Clock
from treadle.kube.pod_streams import PodStreams
from treadle.kube.store import Selectors, Store
from treadle.runners.warning_events import WarningEvents

_NO_WORKERS = PoolStatus()


@dataclass(frozen=True, slots=True)
class RunnerDependencies:
    """What the controller provides to every runner."""

    store: Store
    clock: Clock
    pod_streams: PodStreams
    settings: Settings
    operator_namespace: str
    task_types: ObjectCache[ValidatedTaskType]
    warnings: WarningEvents
    epoch_of: Callable[[QueueKey], int | None]
    """Returns None unless this replica owns the queue."""
    enqueue_task: Callable[[str], None]
    """A runner calls this with the Task's UID whenever one of the Task's attempts changes."""
    enqueue_tasks_of_type: Callable[[TaskTypeKey], None]
    notify_workers_changed: Callable[[TaskTypeKey], None]


@dataclass(frozen=True, slots=True)
class Leftovers:
    """What remains of a Task's earlier attempts, such as finished Jobs or processes that are stopping."""

    task_name: str
    queue: QueueKey
    usages: tuple[Usage, ...] = ()
    """The capacity used by the attempts that may still be running."""
    clean_up: Callable[[], Awaitable[None]] | None = None
    """Stops and deletes what is no longer needed. Call it only if the cached Task is up to date."""
    requeue_at: datetime | None = None
    all_claims_seen: bool = False
    """This replica saw the claim of each attempt, so none belongs to a claim that it has yet to see."""


class Runner:
    """Carries out claimed attempts. Every method except the first two is optional."""

    def __init__(self, dependencies: RunnerDependencies) -> None:
        self.dependencies = dependencies

    def observe(self, task: Task) -> AttemptObservation:
        """Returns the state of the claimed attempt from the runner's caches, without any request."""
        raise NotImplementedError

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        """`task` is None if it has been deleted."""
        raise NotImplementedError

    async def start(self, task: Task, task_type: ValidatedTaskType) -> None:
        """Starts the claimed attempt. A second call for the same claim must not start it again."""

    async def inspect(self, task: Task) -> None:
        """Reads the attempt's state directly, so that the next `observe` is certain."""

    def watches(self) -> list[tuple[ObjectCache[Any], Selectors]]:
        """Returns the caches that the controller must keep up to date, and relist when it takes a queue."""
        return []

    # The remaining methods are for a runner that has long-lived workers.

    async def run(self) -> None:
        """Does the runner's background work for as long as the replica runs."""

    def on_ownership_or_types_changed(self) -> None:
        """Called when this replica has taken a queue, or when the spec of a TaskType has changed."""

    def queues_with_workers(self) -> set[QueueKey]:
        """These queues need an owner even if no Task or TaskType refers to them any more."""
        return set()

    def all_workers_reported(self, queue: QueueKey) -> bool:
        """Whether the workers left by the queue's previous owner have all reported their attempts."""
        return True

    def worker_slots(self, task_type: ValidatedTaskType) -> WorkerSlots | None:
        """Returns the workers that can take the type's attempts, or None if it needs no workers."""
        return None

    def pool_status(self, task_type: ValidatedTaskType) -> PoolStatus:
        return _NO_WORKERS

    def set_demand(self, queue: QueueKey, busy: Set[str | None], backlog: Mapping[str, list[int]]) -> None:
        """Receives the names of the busy workers and, for each pool, the costs of its waiting Tasks."""

    def send_chunk(
        self, task: Task, task_type: ValidatedTaskType, assignment: Assignment, items: ItemRange
    ) -> None:
        """Sends some items of a `forEach` to the assigned worker."""

    def stop_chunks(self, task: Task) -> None:
        """Tells the workers to stop the running items of a `forEach`."""
