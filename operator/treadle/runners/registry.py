"""Lists the runners, and finds the one that is responsible for a Task or a TaskType."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime

from treadle.api.fields import RunnerName
from treadle.api.task import Task
from treadle.core.status.runs import get_task_claim
from treadle.core.task_types.validated_type import ValidatedTaskType
from treadle.runners.external import ExternalRunner
from treadle.runners.interface import Leftovers, Runner, RunnerDependencies
from treadle.runners.job.runner import JobRunner
from treadle.runners.pool.runner import PoolRunner

RunnerFactories = Mapping[RunnerName, Callable[[RunnerDependencies], Runner]]

RUNNERS: RunnerFactories = {
    RunnerName.JOB: JobRunner,
    RunnerName.POOL: PoolRunner,
    RunnerName.EXTERNAL: ExternalRunner,
}


class RunnerRegistry:
    def __init__(self, factories: RunnerFactories, dependencies: RunnerDependencies) -> None:
        self._runners = {name: create(dependencies) for name, create in factories.items()}

    def __iter__(self) -> Iterator[Runner]:
        return iter(self._runners.values())

    def for_claim(self, task: Task) -> Runner:
        return self._runners[get_task_claim(task).runner]

    def for_type(self, task_type: ValidatedTaskType) -> Runner:
        return self._runners[task_type.source.spec.runner]

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        """Asks every runner, because the Task's type may have changed its runner since an earlier attempt."""
        found = [leftovers for runner in self if (leftovers := runner.leftovers(uid, task, now))]
        if len(found) <= 1:
            return found[0] if found else None
        # One runner cleans up at a time, and the Task is reconciled again after each.
        first = next((leftovers for leftovers in found if leftovers.clean_up), found[0])
        usages = tuple(usage for leftovers in found for usage in leftovers.usages)
        requeue_at = min((leftovers.requeue_at for leftovers in found if leftovers.requeue_at), default=None)
        return replace(first, usages=usages, requeue_at=requeue_at)
