"""The pools of one queue, tended for as long as this replica's term as its owner lasts."""

import asyncio
import logging
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager

from treadle.api.task_status import Cause
from treadle.core.attempts.states import Exited, FailedToStart
from treadle.core.queues.dispatch import WorkerSlots
from treadle.core.queues.worker_pools import PoolStatus, check_shared_pool, pool_owner_name
from treadle.core.task_types.policy import QueueKey, TaskTypeKey, ValidatedTaskType
from treadle.kube.backoff import retry_until_success, wait_and_clear
from treadle.kube.cache import ObjectCache
from treadle.kube.client import KubeError
from treadle.kube.resources import PODS
from treadle.runners.pool.attempts import PoolAttempt, PoolAttemptIndex
from treadle.runners.pool.dependencies import PoolDependencies
from treadle.runners.pool.manifest import WorkerTemplate
from treadle.runners.pool.remote_worker import RemoteWorker
from treadle.runners.pool.views import WorkerPod
from treadle.runners.pool.worker_pool import WorkerPool

log = logging.getLogger(__name__)

_TICK = 1


class QueuePools:
    def __init__(
        self,
        queue: QueueKey,
        epoch: int,
        around: PoolDependencies,
        types: ObjectCache[ValidatedTaskType],
        pods: ObjectCache[WorkerPod],
        attempts: PoolAttemptIndex,
    ) -> None:
        self.queue = queue
        self.epoch = epoch
        self.workers: dict[str, RemoteWorker] = {}
        self.wake = asyncio.Event()
        self._around = around
        self._types = types
        self._pods = pods
        self._attempts = attempts
        self._pooled: Sequence[ValidatedTaskType] = ()
        self._pools: dict[str, WorkerPool] = {}
        self._departed: list[RemoteWorker] = []
        self._busy: Set[str | None] = frozenset()
        self._import_faults: dict[str, tuple[str, Cause]] = {}
        self._published: dict[TaskTypeKey, tuple[PoolStatus, WorkerSlots | None]] = {}
        self._inherited = {pod.name for pod in pods if pod.queue == queue and pod.ip}
        self._faults = 0

    def set_types(self, pooled: Sequence[ValidatedTaskType]) -> None:
        self._pooled = pooled
        self.wake.set()

    def set_pod(self, name: str, pod: WorkerPod | None) -> None:
        worker = self.workers.get(name)
        if pod and worker:
            worker.pod = pod
        elif pod:
            self.workers[name] = RemoteWorker(
                pod, self._around, self._attempts, self.wake.set, self._on_ending
            )
        elif worker:
            self._departed.append(self.workers.pop(name))
        if worker:
            worker.revisit_tasks()
        self.wake.set()

    def note_demand(self, busy: Set[str | None], backlog: Mapping[str, list[int]]) -> None:
        now = self._around.now()
        for name in busy | self._busy:
            if worker := self.workers.get(name or ""):
                worker.busy_at = now
        self._busy = busy
        for uid, pool in self._pools.items():
            if len(backlog.get(uid, ())) > len(pool.backlog):
                self.wake.set()
            pool.backlog = backlog.get(uid, ())

    def report(self, task_type: TaskTypeKey) -> PoolStatus:
        return self._published[task_type][0] if task_type in self._published else PoolStatus()

    def worker_slots(self, task_type: ValidatedTaskType) -> WorkerSlots | None:
        """None until the pool has been worked out for the type as it now is."""
        host = self._types.get_by_name(self.queue.namespace, pool_owner_name(task_type))
        pool = self._pools.get(host.source.metadata.uid) if host else None
        if (
            not (host and pool)
            or pool.blueprint.host.source.revision != host.source.revision
            or check_shared_pool(task_type, host)
        ):
            return None
        # An inherited worker may be running what no Task claims any more, and limits must count that first.
        return (
            pool.worker_slots(self._workers_of(host.source.metadata.uid))
            if self.all_workers_reported
            else None
        )

    @property
    def all_workers_reported(self) -> bool:
        return not any(self.workers[name].unheard for name in self._inherited & self.workers.keys())

    async def run(self) -> None:
        try:
            await retry_until_success(self._around.keys.load, "read the key of pools")
            while self._around.epoch(self.queue) == self.epoch and (self._pooled or self.workers):
                self._faults = 0
                with self._on_its_own():
                    await self._tend()
                if self._faults:
                    await asyncio.sleep(_TICK)
                await wait_and_clear(self.wake, _TICK)
        finally:
            for worker in (*self.workers.values(), *self._departed):
                await worker.disconnect()

    @contextmanager
    def _on_its_own(self) -> Iterator[None]:
        """What goes wrong for one worker or pool must not keep the rest from being tended."""
        try:
            yield
        except Exception as error:
            self._faults += 1
            unforeseen = not isinstance(error, KubeError)
            log.warning(
                "Could not tend a pool: %s", error, extra={"queue": str(self.queue)}, exc_info=unforeseen
            )

    async def _tend(self) -> None:
        self._draw_blueprints()
        for worker in self.workers.values():
            worker.connect(self.epoch)
        while self._departed:
            await self._departed.pop().disconnect()
        for worker in list(self.workers.values()):
            with self._on_its_own():
                await self._check(worker)
        for uid, pool in list(self._pools.items()):
            workers = self._workers_of(uid)
            pool.take_stock(workers, self._around.now())
            with self._on_its_own():
                await pool.scale(
                    workers, {worker.pod.name for worker in workers if self._is_idle(worker)}, self._retire
                )
        self._publish()
        if self._inherited and self.all_workers_reported:
            self._inherited.clear()
            for task_type in self._pooled:
                self._around.problem_changed(task_type.key)
        for worker in list(self.workers.values()):
            with self._on_its_own():
                await self._clear_away(worker)

    def _draw_blueprints(self) -> None:
        around, pools = self._around, {}
        for host in self._pooled:
            uid = host.source.metadata.uid
            if pool_owner_name(host) != host.key.name or check_shared_pool(host, host):
                continue
            pool = self._pools.get(uid)
            if pool is None or pool.blueprint.host.source.revision != host.source.revision:
                blueprint = WorkerTemplate.of(host, around.settings, around.keys.secret(uid))
                if pool is None or pool.blueprint.revision != blueprint.revision:
                    pool = WorkerPool(blueprint, around, self._pods.put)
                pool.blueprint = blueprint
                around.workers_changed(host.key)
            pools[uid] = pool
        self._pools = pools

    async def _check(self, worker: RemoteWorker) -> None:
        """Gives up a worker that does not answer or start. Deleting its pod is the record of that."""
        if worker.is_due_a_last_chance(among=self.workers.values()):
            # A replica that is cut off must not send a deletion, which would land when its network is back.
            await self._pods.refresh(self._around.client, self.queue.namespace, worker.pod.name)
            worker.give_last_chance()
        pool, now = self._pools.get(worker.pod.pool), self._around.now()
        silence = worker.silence(among=self.workers.values())
        if not worker.end and (cause := silence or (pool.overdue(worker, now) if pool else None)):
            dismissed = worker.dismissed
            await self._delete(worker, grace=1)
            worker.lost = cause
            worker.revisit_tasks()
            if pool and pool.has(worker) and not dismissed:
                pool.mourn(worker, cause, now)
        if worker.end:
            await worker.disconnect()

    async def _clear_away(self, worker: RemoteWorker) -> None:
        pool = self._pools.get(worker.pod.pool)
        current = pool is not None and pool.has(worker)
        if not worker.end:
            if not current and self._is_idle(worker):
                await self._retire(worker)
            return
        # The last failure of a broken pool stays, for its logs.
        spent = [other for other in self._workers_of(worker.pod.pool) if other.pod.spent]
        kept = pool and current and pool.health.problem and spent[-1:] == [worker]
        accounted_for = worker.mourned or worker.dismissed or not current
        if accounted_for and not (kept or worker.pod.gone_by):
            await self._delete(worker)

    async def _retire(self, worker: RemoteWorker) -> None:
        if self._is_idle(worker) and not worker.pod.gone_by:
            worker.retired = True
            await self._delete(worker)

    async def _delete(self, worker: RemoteWorker, grace: int | None = None) -> None:
        pod = worker.pod
        if self._around.epoch(self.queue) != self.epoch:
            raise KubeError(f"queue {self.queue} has another owner")
        await self._around.client.delete(PODS.path(self.queue.namespace, pod.name), grace=grace, uid=pod.uid)
        await self._pods.refresh(self._around.client, self.queue.namespace, pod.name)

    def _is_idle(self, worker: RemoteWorker) -> bool:
        return not (worker.unheard or worker.attempts or worker.pod.name in self._busy)

    def _workers_of(self, pool: str) -> list[RemoteWorker]:
        workers = (worker for worker in self.workers.values() if worker.pod.pool == pool)
        return sorted(workers, key=lambda worker: (worker.pod.created_at, worker.pod.name))

    def _on_ending(self, worker: RemoteWorker, attempt: PoolAttempt) -> None:
        if isinstance(attempt.final_state, Exited):
            self._import_faults.pop(attempt.task_type, None)
            if pool := self._pools.get(worker.pod.pool):
                pool.note_success()
        elif isinstance(attempt.final_state, FailedToStart) and (
            task_type := self._types.get_by_name(self.queue.namespace, attempt.task_type)
        ):
            self._import_faults[attempt.task_type] = task_type.source.revision, attempt.final_state.cause
            self.wake.set()

    def _publish(self) -> None:
        before, self._published = (
            self._published,
            {
                task_type.key: (self._report_on(task_type), self.worker_slots(task_type))
                for task_type in self._pooled
            },
        )
        for key, (report, worker_slots) in self._published.items():
            if before.get(key) != (report, worker_slots):
                self._around.workers_changed(key)
            if report.problem != (before[key][0].problem if key in before else None):
                self._around.problem_changed(key)

    def _report_on(self, task_type: ValidatedTaskType) -> PoolStatus:
        host = self._types.get_by_name(self.queue.namespace, pool_owner_name(task_type))
        if fault := check_shared_pool(task_type, host):
            return PoolStatus(problem=fault)
        pool = self._pools.get(host.source.metadata.uid) if host else None
        if not (host and pool):
            return PoolStatus()
        report = pool.report(self._workers_of(host.source.metadata.uid))
        revision, cause = self._import_faults.get(task_type.key.name, ("", None))
        return PoolStatus(
            report.workers, report.problem or (cause if revision == task_type.source.revision else None)
        )
