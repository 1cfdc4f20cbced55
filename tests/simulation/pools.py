"""Pools of a fixed size, as `runners/pool/fleet.py` tends them, under the real runner and `Worker`."""

from types import SimpleNamespace

from tests.simulation.store import NAMESPACE, Cache, Kind, RequestError
from tests.simulation.timeline import Signal
from tests.simulation.workers import Link, delete_worker
from treadle.api.fields import RunnerName
from treadle.core.queues.dispatch import WorkerSlots
from treadle.core.queues.worker_pools import PoolStatus
from treadle.runners.pool.attempts import PoolAttemptIndex
from treadle.runners.pool.manager import PoolManager as RealPools
from treadle.runners.pool.remote_worker import RemoteWorker
from treadle.runners.pool.runner import PoolRunner

_NOWHERE = WorkerSlots(pool="", capacity=1)


class SimulatedPoolRunner(PoolRunner):
    async def refresh(self, _namespace):
        await self._pools.pods.relist()


class Pools:
    def __init__(self, replica):
        self.pods = Cache(Kind.WORKER, replica.wire, self._on_pod)
        self.attempts = PoolAttemptIndex()
        self.around = SimpleNamespace(
            client=None,
            settings=replica.world.settings,
            now=replica.now,
            epoch=replica.tenure.epoch,
            task_changed=replica.work_queue.add,
        )
        self._replica = replica
        self._fleets = {}

    def fleet(self, queue):
        fleet = self._fleets.get(queue)
        return fleet if fleet and fleet.epoch == self.around.epoch(queue) else None

    def worker(self, attempt):
        fleet = self.fleet(attempt.queue)
        return fleet.workers.get(attempt.worker) if fleet else None

    def queues(self):
        return {pod.queue for pod in self.pods}

    all_workers_reported = RealPools.all_workers_reported

    def worker_slots(self, task_type):
        if task_type.source.spec.runner is not RunnerName.POOL:
            return None
        fleet = self.fleet(task_type.queue)
        return (fleet and fleet.worker_slots(task_type)) or _NOWHERE

    def report(self, _task_type):
        return PoolStatus()

    def note_demand(self, *_):
        """These pools do not scale."""

    def muster(self):
        for queue in sorted({each.queue for each in self._replica.cache.types if each.source.spec.pool}):
            if queue not in self._fleets and (epoch := self.around.epoch(queue)) is not None:
                self._fleets[queue] = fleet = _Fleet(self._replica, queue, epoch)
                self._replica.spawn(self._tend(fleet))

    def hang_up(self):
        for fleet in self._fleets.values():
            fleet.hang_up()

    async def _tend(self, fleet):
        await fleet.run()
        del self._fleets[fleet.queue]
        for worker in fleet.workers.values():
            worker.revisit_tasks()
        self.muster()

    def _on_pod(self, old, new):
        pod = new or old
        if pod.queue in self._fleets:
            self._fleets[pod.queue].set_pod(pod.name, new)
        for attempt in self.attempts.of_worker(NAMESPACE, pod.name).values():
            self.around.task_changed(attempt.task_uid)


class _Fleet:
    def __init__(self, replica, queue, epoch):
        self.queue = queue
        self.epoch = epoch
        self.workers = {}
        self._replica = replica
        self._pools = replica.pools
        self._wake = Signal()
        self._published = {}
        pods = [pod for pod in self._pools.pods if pod.queue == queue]
        self._inherited = {pod.name for pod in pods if pod.ip}
        for pod in pods:
            self.set_pod(pod.name, pod)

    @property
    def all_workers_reported(self):
        return not any(self.workers[name].unheard for name in self._inherited & self.workers.keys())

    def worker_slots(self, task_type):
        if not self.all_workers_reported:
            return None
        mine = (worker for worker in self.workers.values() if worker.pod.pool == task_type.key.name)
        takers = tuple(worker.pod.name for worker in mine if worker.takes_attempts)
        return WorkerSlots(task_type.key.name, task_type.source.spec.pool.capacity, takers)

    def set_pod(self, name, pod):
        worker, pools = self.workers.get(name), self._pools
        if pod and worker:
            worker.pod = pod
        elif pod:
            self.workers[name] = RemoteWorker(
                pod, pools.around, pools.attempts, self._wake.set, lambda *_: None
            )
        elif worker:
            _hang_up(self.workers.pop(name))
        if worker:
            worker.revisit_tasks()
        self._wake.set()

    def hang_up(self):
        for worker in self.workers.values():
            _hang_up(worker)

    async def run(self):
        while self._pools.around.epoch(self.queue) == self.epoch:
            for worker in self.workers.values():
                if worker.link is None and worker.pod.ip and not worker.end:
                    server = self._replica.world.servers[worker.pod.name]
                    worker.link = Link(self._replica, server, self.epoch, worker._on_message, self._wake.set)
            for worker in list(self.workers.values()):
                try:
                    await self._check(worker)
                except RequestError:
                    self._replica.note(f"could not delete {worker.pod.name}")
            self._publish()
            await self._wake.take(1)
        self.hang_up()

    async def _check(self, worker):
        name, replica = worker.pod.name, self._replica
        if worker.is_due_a_last_chance(among=self.workers.values()):
            await self._pools.pods.refresh(None, NAMESPACE, name)
            worker.give_last_chance()
        if (
            not worker.end
            and (cause := worker.silence(among=self.workers.values()))
            and self._pools.around.epoch(self.queue) == self.epoch
        ):
            replica.note(f"gives up on {name}", case="a silent worker is given up")
            await replica.wire.write(lambda store: delete_worker(store, name, replica.timeline.now))
            await self._pools.pods.refresh(None, NAMESPACE, name)
            worker.lost = cause
            worker.revisit_tasks()
        if worker.end:
            _hang_up(worker)

    def _publish(self):
        cache = self._replica.cache
        pooled = [each for each in cache.types if each.queue == self.queue and each.source.spec.pool]
        before, self._published = self._published, {each.key: self.worker_slots(each) for each in pooled}
        for key, worker_slots in self._published.items():
            if before.get(key) != worker_slots:
                cache.announce(key)
        if self._inherited and self.all_workers_reported:
            self._inherited.clear()
            for task_type in pooled:
                cache.revisit_tasks(task_type.key)


def _hang_up(worker):
    if worker.link:
        worker.link.close()
