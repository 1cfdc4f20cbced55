"""What the health report is made from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_status import Phase, RunRecord
from treadle.api.task_type import TaskType
from treadle.core.queues.ownership import Replica
from treadle.core.status.runs import due_time
from treadle.core.task_types.policy import (
    QueueKey,
    TaskTypeKey,
    ValidatedTaskType,
    capacity_of,
    policy_for,
    queue_of,
)


@dataclass(frozen=True, slots=True)
class ObservedReplica:
    replica: Replica
    live: bool
    queues: tuple[str, ...] = ()


@dataclass(frozen=True)
class HealthInputs:
    tasks: Sequence[Task]
    types: Sequence[TaskType]
    replicas: Sequence[ObservedReplica] | None
    """None if they could not be read."""
    settings: Settings | None
    """The same. Defaults then stand in for costs and queues, but not for any queue's capacity."""
    now: datetime
    window: timedelta = timedelta(hours=1)
    """How far back finished runs count."""
    unread: tuple[str, ...] = ()
    """What could not be read, and why."""

    @cached_property
    def assumed_settings(self) -> Settings:
        return self.settings or Settings()

    @cached_property
    def types_by_key(self) -> dict[TaskTypeKey, ValidatedTaskType]:
        """Their schemas are left uncompiled: the operator's verdict on those is in their status."""
        default = self.assumed_settings.defaults.queue
        found = (
            ValidatedTaskType(t, QueueKey(t.metadata.namespace, t.spec.queue or default)) for t in self.types
        )
        return {task_type.key: task_type for task_type in found}

    def type_of(self, task: Task) -> ValidatedTaskType | None:
        return self.types_by_key.get(TaskTypeKey(task.metadata.namespace, task.type_name() or ""))

    def queue_of(self, task: Task) -> QueueKey:
        return queue_of(task, self.type_of(task))

    def capacity_of(self, queue: QueueKey) -> int | None:
        return capacity_of(queue, self.settings) if self.settings else None

    def fitted(self, cost: int, queue: QueueKey) -> int:
        """A cost above the queue's capacity counts as that capacity."""
        return min(cost, self.capacity_of(queue) or cost)

    def cost_of_a_run(self, task: Task) -> int | None:
        """None where the history cannot tell what room a run took: for a join, stages and forEach."""
        task_type = self.type_of(task)
        if task_type is None or task.spec.stages or task.spec.for_each:
            return None
        cost = policy_for(task, task.status, task_type.source, self.assumed_settings).cost
        return self.fitted(cost, task_type.queue)

    def recent_runs(self, task: Task) -> Iterator[RunRecord]:
        return (run for run in task.status.history or () if self.now - run.finished_at <= self.window)

    def waited(self, task: Task) -> timedelta | None:
        """How long the Task has been due without starting."""
        status = task.status
        if status.phase not in (Phase.PENDING, Phase.SCHEDULED, Phase.WAITING):
            return None
        # One that waits its turn may never have been written to.
        due = status.run_at or (due_time(task, status) if status.phase is Phase.PENDING else None)
        return self.now - due if due and due <= self.now else None


def busy_period(run: RunRecord) -> tuple[datetime, datetime] | None:
    """When it took room. A run with retries is left out, since most of its time may be backoff."""
    return (run.started_at, run.finished_at) if run.started_at and run.attempts == 1 else None
