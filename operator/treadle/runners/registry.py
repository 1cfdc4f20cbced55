"""All the runners as one. A Task's claim says which has it; its earlier attempts may be with any."""

from collections.abc import Mapping
from datetime import datetime

from treadle.api.fields import RunnerName
from treadle.api.task import Task
from treadle.core.attempts.states import AttemptObservation
from treadle.core.status.runs import claim_of
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.runners.interface import Leftovers, Runner


class Switch:
    def __init__(self, runners: Mapping[RunnerName, Runner]) -> None:
        self._runners = runners

    def observe(self, task: Task) -> AttemptObservation:
        return self._runners[claim_of(task).runner].observe(task)

    async def start(self, task: Task, task_type: ValidatedTaskType) -> None:
        await self._runners[claim_of(task).runner].start(task, task_type)

    async def inspect(self, task: Task) -> None:
        await self._runners[claim_of(task).runner].inspect(task)

    async def refresh(self, namespace: str) -> None:
        for runner in self._runners.values():
            await runner.refresh(namespace)

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        found = [
            leftovers for runner in self._runners.values() if (leftovers := runner.leftovers(uid, task, now))
        ]
        if len(found) <= 1:
            return found[0] if found else None
        # One runner's tidying at a time: the Task is assessed again after each.
        first = next((leftovers for leftovers in found if leftovers.clean_up), found[0])
        usages = tuple(usage for leftovers in found for usage in leftovers.usages)
        requeue_at = min((leftovers.requeue_at for leftovers in found if leftovers.requeue_at), default=None)
        return Leftovers(first.task_name, first.queue, usages, first.clean_up, requeue_at, first.certain)
