"""Every pool that this replica can see, with a fleet for each queue that it owns."""

import asyncio
from collections.abc import Mapping, Set

from treadle.api.fields import RunnerName
from treadle.core.queues.dispatch import WorkerSlots
from treadle.core.queues.worker_pools import PoolStatus
from treadle.core.task_types.policy import QueueKey, ValidatedTaskType
from treadle.kube.backoff import cancel_all, wait_and_clear
from treadle.kube.cache import ObjectCache
from treadle.kube.resources import PODS
from treadle.runners.pool.attempts import PoolAttempt, PoolAttemptIndex
from treadle.runners.pool.dependencies import PoolDependencies
from treadle.runners.pool.queue_pools import QueuePools
from treadle.runners.pool.remote_worker import RemoteWorker
from treadle.runners.pool.views import WorkerPod, view_worker

_NOWHERE = WorkerSlots(pool="", capacity=1)
_NOT_POOLED = PoolStatus()


class PoolManager:
    def __init__(self, around: PoolDependencies, types: ObjectCache[ValidatedTaskType]) -> None:
        self.around = around
        self.pods = ObjectCache(PODS, view_worker, self._on_pod)
        self.attempts = PoolAttemptIndex()
        self._types = types
        self._fleets: dict[QueueKey, tuple[QueuePools, asyncio.Task[None]]] = {}
        self._review_wanted = asyncio.Event()

    def fleet(self, queue: QueueKey) -> QueuePools | None:
        """None unless the queue is this replica's."""
        fleet, _ = self._fleets.get(queue, (None, None))
        return fleet if fleet and fleet.epoch == self.around.epoch(queue) else None

    def worker(self, attempt: PoolAttempt) -> RemoteWorker | None:
        fleet = self.fleet(attempt.queue)
        return fleet.workers.get(attempt.worker) if fleet else None

    def queues(self) -> set[QueueKey]:
        """Those that have workers, which need an owner even when their type has moved or gone."""
        return {pod.queue for pod in self.pods}

    def all_workers_reported(self, queue: QueueKey) -> bool:
        """Whether the workers that came with the queue have said what they run."""
        fleet = self.fleet(queue)
        return fleet.all_workers_reported if fleet else queue not in self.queues()

    def worker_slots(self, task_type: ValidatedTaskType) -> WorkerSlots | None:
        if task_type.source.spec.runner is not RunnerName.POOL:
            return None
        fleet = self.fleet(task_type.queue)
        return (fleet.worker_slots(task_type) if fleet else None) or _NOWHERE

    def report(self, task_type: ValidatedTaskType) -> PoolStatus:
        fleet = self.fleet(task_type.queue) if task_type.source.spec.runner is RunnerName.POOL else None
        return fleet.report(task_type.key) if fleet else _NOT_POOLED

    def note_demand(self, queue: QueueKey, busy: Set[str | None], backlog: Mapping[str, list[int]]) -> None:
        if fleet := self.fleet(queue):
            fleet.note_demand(busy, backlog)

    def review(self) -> None:
        """Types or ownership have changed."""
        self._review_wanted.set()

    async def run(self) -> None:
        try:
            while True:
                self._muster()
                await wait_and_clear(self._review_wanted, 30)
        finally:
            await cancel_all([running for _, running in self._fleets.values()])

    def _muster(self) -> None:
        pooled: dict[QueueKey, list[ValidatedTaskType]] = {
            queue: [] for queue in (*self.queues(), *self._fleets)
        }
        for task_type in self._types:
            if task_type.source.spec.runner is RunnerName.POOL and not task_type.fault:
                pooled.setdefault(task_type.queue, []).append(task_type)
        with_pods = self.queues()
        for queue, types in pooled.items():
            if queue in self._fleets:
                self._fleets[queue][0].set_types(types)
            elif (epoch := self.around.epoch(queue)) is not None and (types or queue in with_pods):
                self._launch(queue, epoch, types)

    def _launch(self, queue: QueueKey, epoch: int, types: list[ValidatedTaskType]) -> None:
        fleet = QueuePools(queue, epoch, self.around, self._types, self.pods, self.attempts)
        fleet.set_types(types)
        for pod in self.pods:
            if pod.queue == queue:
                fleet.set_pod(pod.name, pod)
        running = asyncio.create_task(fleet.run())
        running.add_done_callback(lambda _: self._disband(fleet))
        self._fleets[queue] = fleet, running

    def _disband(self, fleet: QueuePools) -> None:
        del self._fleets[fleet.queue]
        for worker in fleet.workers.values():
            worker.revisit_tasks()
        self.review()

    def _on_pod(self, old: WorkerPod | None, new: WorkerPod | None) -> None:
        pod = new or old
        assert pod
        if pod.queue in self._fleets:
            self._fleets[pod.queue][0].set_pod(pod.name, new)
        elif old is None:
            self.review()
        for attempt in self.attempts.of_worker(pod.queue.namespace, pod.name).values():
            self.around.task_changed(attempt.task_uid)
