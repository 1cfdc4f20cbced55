"""The External runner. Its workers write to the Task's status, so all that it knows is there."""

import json
from datetime import datetime

from treadle.api.task import Task
from treadle.core.attempts.states import AttemptObservation, Exited, RunningExternally, WorkerLost
from treadle.core.queues.dispatch import Usage
from treadle.core.status.runs import claim_of
from treadle.core.task_types.policy import QueueKey, ValidatedTaskType
from treadle.runners.interface import Leftovers


class ExternalRunner:
    def observe(self, task: Task) -> AttemptObservation:
        claim = claim_of(task)
        if claim.returned is None:
            return AttemptObservation(RunningExternally())
        if claim.returned.report is None:
            return AttemptObservation(WorkerLost(f"{claim.owner} gave it up"))
        return AttemptObservation(Exited(None, json.dumps(claim.returned.report).encode()))

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        if task is None or (claim := task.status.revoked) is None or claim.deadline <= now:
            return None
        queue = QueueKey(task.metadata.namespace, claim.queue)
        usage = Usage(uid, queue, claim.task_type, claim.cost, leaving=True)
        return Leftovers(task.metadata.name, queue, (usage,), requeue_at=claim.deadline, certain=True)

    async def start(self, task: Task, task_type: ValidatedTaskType) -> None:
        """The worker that claims an attempt starts it."""

    async def inspect(self, task: Task) -> None:
        """The Task's resourceVersion is proof enough of what was seen."""

    async def refresh(self, namespace: str) -> None:
        """There is nothing to read but the Tasks."""
