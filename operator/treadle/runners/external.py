"""The External runner. Its workers write to the Task's status, so it needs no other source of state."""

import json
from datetime import datetime

from treadle.api.task import Task
from treadle.core.attempts.states import AttemptObservation, Exited, RunningExternally, WorkerLost
from treadle.core.queues.dispatch import Usage
from treadle.core.status.runs import get_task_claim
from treadle.core.task_types.keys import QueueKey
from treadle.runners.interface import Leftovers, Runner


class ExternalRunner(Runner):
    def observe(self, task: Task) -> AttemptObservation:
        claim = get_task_claim(task)
        if claim.returned is None:
            return AttemptObservation(RunningExternally())
        if claim.returned.report is None:
            return AttemptObservation(WorkerLost(f"{claim.owner} gave it up"))
        return AttemptObservation(Exited(None, json.dumps(claim.returned.report).encode()))

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        """A revoked claim uses capacity until its deadline, because its worker may still be running it."""
        if task is None or (claim := task.status.revoked) is None or claim.deadline <= now:
            return None
        queue = QueueKey(task.metadata.namespace, claim.queue)
        usage = Usage(uid, queue, claim.task_type, claim.cost, terminating=True)
        name = task.metadata.name
        return Leftovers(name, queue, (usage,), requeue_at=claim.deadline, all_claims_seen=True)
