"""One TaskType's workers: makes, replaces and removes them, and says how they are."""

import logging
import re
import secrets
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.durations import format_duration
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause
from treadle.api.task_type import WorkerCounts
from treadle.core.queues.dispatch import WorkerSlots
from treadle.core.queues.worker_pools import PoolHealth, PoolMember, PoolStatus, WorkerPhase, plan_scaling
from treadle.kube.client import ApiError, ConflictError
from treadle.kube.resources import PODS, SECRETS, Body
from treadle.runners.pod_status import clipped_cause
from treadle.runners.pool.dependencies import PoolDependencies
from treadle.runners.pool.manifest import WorkerTemplate
from treadle.runners.pool.remote_worker import RemoteWorker

log = logging.getLogger(__name__)

# A worker that dies after being ready for this long is no sign of a crash loop.
_SETTLED_AFTER = timedelta(seconds=30)


class WorkerPool:
    """One revision of a pool. Workers of other revisions count only as draining."""

    def __init__(
        self, blueprint: WorkerTemplate, around: PoolDependencies, keep_pod: Callable[[Body], None]
    ) -> None:
        self.blueprint = blueprint
        self.health = PoolHealth()
        self.backlog: Sequence[int] = ()
        self._around = around
        self._keep_pod = keep_pod
        self._welcomed: set[str] = set()

    def has(self, worker: RemoteWorker) -> bool:
        return worker.pod.revision == self.blueprint.revision

    def worker_slots(self, workers: Sequence[RemoteWorker]) -> WorkerSlots:
        shape, mine = self.blueprint.shape, [worker for worker in workers if self.has(worker)]
        takers = tuple(worker.pod.name for worker in mine if worker.takes_attempts)[: shape.max_workers]
        hindered = not self.health.proven and self.health.failures
        can_grow = not (hindered or any(self._problem(worker) for worker in mine if not worker.end))
        return WorkerSlots(
            self.blueprint.host.source.metadata.uid,
            shape.capacity,
            takers,
            shape.max_workers - len(takers),
            can_grow,
        )

    def report(self, workers: Sequence[RemoteWorker]) -> PoolStatus:
        stages = [self._stage(worker) for worker in workers if not worker.end]
        counts = WorkerCounts(**{stage.name.lower(): stages.count(stage) for stage in WorkerPhase})
        if counts.ready:
            return PoolStatus(counts)
        problems = (
            self._problem(worker)
            for worker in workers
            if self.has(worker) and not (worker.end or worker.leaving)
        )
        cause = next(filter(None, problems), self.health.problem)
        where = f"The pool of TaskType {self.blueprint.host.key.name} has no workers."
        return PoolStatus(counts, copy_with(cause, message=f"{where} {cause.message}") if cause else None)

    def note_success(self) -> None:
        if self.health.failures:
            self.health = replace(self.health, failures=0)

    def take_stock(self, workers: Sequence[RemoteWorker], now: datetime) -> None:
        """Learns from each worker that has become ready, died or taken too long."""
        mine = [worker for worker in workers if self.has(worker)]
        ready = {worker.pod.name for worker in mine if worker.ready_at and not worker.end}
        for worker in mine:
            if worker.end and not (worker.mourned or worker.dismissed):
                self.mourn(worker, worker.end, now)
        if ready - self._welcomed:
            # The backlog was measured without the newcomer.
            self.health, self.backlog = self.health.after_ready(), ()
        self._welcomed = ready

    def overdue(self, worker: RemoteWorker, now: datetime) -> Cause | None:
        limit = self.blueprint.start_timeout
        # One that a new owner has not heard from yet may have been ready for days.
        if not self.has(worker) or worker.ready_at or worker.unheard or now < worker.pod.created_at + limit:
            return None
        late = Cause(
            reason=Reason.START_TIMEOUT, message=f"A worker was not ready within {format_duration(limit)}."
        )
        return self._problem(worker) or late

    async def scale(
        self,
        workers: Sequence[RemoteWorker],
        idle: Collection[str],
        remove: Callable[[RemoteWorker], Awaitable[None]],
    ) -> None:
        mine = {worker.pod.name: worker for worker in workers if self.has(worker) and not worker.end}
        members = [
            PoolMember(name, self._stage(worker), worker.busy_at if name in idle else None)
            for name, worker in mine.items()
        ]
        scaling = plan_scaling(self.blueprint.shape, members, self.backlog, self.health, self._around.now())
        for name in scaling.remove:
            await remove(mine[name])
        if scaling.add:
            await self._add(scaling.add)

    def mourn(self, worker: RemoteWorker, cause: Cause, now: datetime) -> None:
        worker.mourned = True
        if worker.ready_at and now - worker.ready_at > _SETTLED_AFTER:
            self.note_success()
        self.health = self.health.after_failure(cause, now, was_ready=worker.ready_at is not None)
        log.warning(
            "%s",
            cause.message,
            extra={
                "namespace": worker.pod.queue.namespace,
                "worker": worker.pod.name,
                "reason": cause.reason,
            },
        )

    async def _add(self, count: int) -> None:
        client = self._around.client
        try:
            await self._make_secret()
            for _ in range(count):
                self._keep_pod(await client.create(PODS, self.blueprint.pod(secrets.token_hex(4))))
        except ApiError as error:
            # On a create, a conflict is over a quota's count.
            if error.is_transient or isinstance(error, ConflictError):
                raise
            # Each try has a new pod name, which would make an unchanged cause look like news.
            why = re.sub(r"worker-[0-9a-f]{8}", "worker", str(error))
            cause = clipped_cause(Reason.WORKER_REFUSED, f"The API server refused one: {why}")
            self.health = self.health.after_failure(cause, self._around.now(), was_ready=False)

    async def _make_secret(self) -> None:
        try:
            await self._around.client.create(SECRETS, self.blueprint.secret)
        except ApiError as error:
            # Quota is checked before existence, so its refusal does not show that the Secret is missing.
            if "exceeded quota" in str(error):
                log.warning("A pool's Secret was refused, and may be missing: %s", error)
            elif "already exists" not in str(error):
                raise

    def _stage(self, worker: RemoteWorker) -> WorkerPhase:
        if worker.leaving or not self.has(worker):
            return WorkerPhase.DRAINING
        return WorkerPhase.READY if worker.ready_at else WorkerPhase.STARTING

    def _problem(self, worker: RemoteWorker) -> Cause | None:
        return worker.pod.problem or (
            None if worker.pod.set_up else self._around.warnings.about(worker.pod.uid)
        )
