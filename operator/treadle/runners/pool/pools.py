"""Every pool that this replica can see, with a fleet for each queue that it owns."""

import asyncio
from collections.abc import Mapping, Set

from treadle.api.fields import RunnerName
from treadle.core.policy import CheckedType, QueueKey
from treadle.core.pools import PoolReport
from treadle.core.queues import Berths
from treadle.kube.patience import cancel_all, take_signal
from treadle.kube.resources import PODS
from treadle.kube.store import Store
from treadle.runners.pool.attempts import Attempt, Attempts
from treadle.runners.pool.fleet import Fleet
from treadle.runners.pool.surroundings import Surroundings
from treadle.runners.pool.views import WorkerPod, view_worker
from treadle.runners.pool.worker import Worker

_NOWHERE = Berths(pool="", capacity=1)
_NOT_POOLED = PoolReport()


class Pools:
    def __init__(self, around: Surroundings, types: Store[CheckedType]) -> None:
        self.around = around
        self.pods = Store(PODS, view_worker, self._on_pod)
        self.attempts = Attempts()
        self._types = types
        self._fleets: dict[QueueKey, tuple[Fleet, asyncio.Task[None]]] = {}
        self._review_wanted = asyncio.Event()

    def fleet(self, queue: QueueKey) -> Fleet | None:
        """None unless the queue is this replica's."""
        fleet, _ = self._fleets.get(queue, (None, None))
        return fleet if fleet and fleet.epoch == self.around.epoch(queue) else None

    def worker(self, attempt: Attempt) -> Worker | None:
        fleet = self.fleet(attempt.queue)
        return fleet.workers.get(attempt.worker) if fleet else None

    def queues(self) -> set[QueueKey]:
        """Those that have workers, which need an owner even when their type has moved or gone."""
        return {pod.queue for pod in self.pods}

    def all_heard(self, queue: QueueKey) -> bool:
        """Whether the workers that came with the queue have said what they run."""
        fleet = self.fleet(queue)
        return fleet.all_heard if fleet else queue not in self.queues()

    def berths(self, task_type: CheckedType) -> Berths | None:
        if task_type.source.spec.runner is not RunnerName.POOL:
            return None
        fleet = self.fleet(task_type.queue)
        return (fleet.berths(task_type) if fleet else None) or _NOWHERE

    def report(self, task_type: CheckedType) -> PoolReport:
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
                await take_signal(self._review_wanted, 30)
        finally:
            await cancel_all([running for _, running in self._fleets.values()])

    def _muster(self) -> None:
        pooled: dict[QueueKey, list[CheckedType]] = {queue: [] for queue in (*self.queues(), *self._fleets)}
        for task_type in self._types:
            if task_type.source.spec.runner is RunnerName.POOL and not task_type.fault:
                pooled.setdefault(task_type.queue, []).append(task_type)
        with_pods = self.queues()
        for queue, types in pooled.items():
            if queue in self._fleets:
                self._fleets[queue][0].set_types(types)
            elif (epoch := self.around.epoch(queue)) is not None and (types or queue in with_pods):
                self._launch(queue, epoch, types)

    def _launch(self, queue: QueueKey, epoch: int, types: list[CheckedType]) -> None:
        fleet = Fleet(queue, epoch, self.around, self._types, self.pods, self.attempts)
        fleet.set_types(types)
        for pod in self.pods:
            if pod.queue == queue:
                fleet.set_pod(pod.name, pod)
        running = asyncio.create_task(fleet.run())
        running.add_done_callback(lambda _: self._disband(fleet))
        self._fleets[queue] = fleet, running

    def _disband(self, fleet: Fleet) -> None:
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
