"""Creates, replaces and removes the workers of one TaskType, and reports their health."""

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
from treadle.runners.interface import RunnerDependencies
from treadle.runners.pod_status import truncated_cause
from treadle.runners.pool.manifest import WorkerTemplate
from treadle.runners.pool.remote_worker import RemoteWorker

log = logging.getLogger(__name__)

# A worker that dies after it has been ready for this long does not indicate a crash loop.
_STABLE_AFTER = timedelta(seconds=30)


class WorkerPool:
    """One revision of a pool. Workers of other revisions count only as draining."""

    def __init__(
        self, template: WorkerTemplate, dependencies: RunnerDependencies, cache_pod: Callable[[Body], None]
    ) -> None:
        self.template = template
        self.health = PoolHealth()
        self.backlog: Sequence[int] = ()
        self._dependencies = dependencies
        self._cache_pod = cache_pod
        self._ready_workers: set[str] = set()

    def is_current(self, worker: RemoteWorker) -> bool:
        return worker.pod.revision == self.template.revision

    def worker_slots(self, workers: Sequence[RemoteWorker]) -> WorkerSlots:
        settings, current = self.template.settings, list(filter(self.is_current, workers))
        accepting = tuple(worker.pod.name for worker in current if worker.accepts_attempts)
        available = accepting[: settings.max_workers]
        failing = not self.health.known_to_start and self.health.failures
        blocked = any(self._start_problem(worker) for worker in current if not worker.end_cause)
        uid, missing = self.template.task_type.source.metadata.uid, settings.max_workers - len(available)
        return WorkerSlots(uid, settings.capacity, available, missing, not (failing or blocked))

    def status(self, workers: Sequence[RemoteWorker]) -> PoolStatus:
        alive = [worker for worker in workers if not worker.end_cause]
        phases = [self._phase_of(worker) for worker in alive]
        counts = WorkerCounts(**{phase.name.lower(): phases.count(phase) for phase in WorkerPhase})
        if counts.ready:
            return PoolStatus(counts)
        starting = (worker for worker in alive if self.is_current(worker) and not worker.is_shutting_down)
        cause = next(filter(None, map(self._start_problem, starting)), self.health.problem)
        summary = f"The pool of TaskType {self.template.task_type.key.name} has no workers."
        return PoolStatus(counts, copy_with(cause, message=f"{summary} {cause.message}") if cause else None)

    def update_health(self, workers: Sequence[RemoteWorker], now: datetime) -> None:
        """Takes account of each worker that has become ready or has died since the last call."""
        current = list(filter(self.is_current, workers))
        ready = {worker.pod.name for worker in current if worker.ready_at and not worker.end_cause}
        for worker in current:
            if worker.end_cause and not (worker.failure_recorded or worker.is_being_deleted):
                self.record_worker_failure(worker, worker.end_cause, now)
        if ready - self._ready_workers:
            # The backlog was measured without the new worker.
            self.health, self.backlog = self.health.after_ready(), ()
        self._ready_workers = ready

    def record_worker_failure(self, worker: RemoteWorker, cause: Cause, now: datetime) -> None:
        worker.failure_recorded = True
        if worker.ready_at and now - worker.ready_at > _STABLE_AFTER:
            self.reset_failure_count()
        self.health = self.health.after_failure(cause, now, was_ready=worker.ready_at is not None)
        fields = {"namespace": worker.pod.queue.namespace, "worker": worker.pod.name, "reason": cause.reason}
        log.warning("%s", cause.message, extra=fields)

    def reset_failure_count(self) -> None:
        if self.health.failures:
            self.health = replace(self.health, failures=0)

    def start_timeout_cause(self, worker: RemoteWorker, now: datetime) -> Cause | None:
        """Returns why the worker is not ready, if it has had its whole `startTimeout`."""
        limit = self.template.start_timeout
        # A worker that has not reported to this owner yet may have been ready for days.
        may_be_ready = worker.ready_at or worker.is_yet_to_report
        if not self.is_current(worker) or may_be_ready or now < worker.pod.created_at + limit:
            return None
        message = f"A worker was not ready within {format_duration(limit)}."
        return self._start_problem(worker) or Cause(reason=Reason.START_TIMEOUT, message=message)

    async def scale(
        self,
        workers: Sequence[RemoteWorker],
        idle: Collection[str],
        retire: Callable[[RemoteWorker], Awaitable[None]],
    ) -> None:
        current = filter(self.is_current, workers)
        alive = {worker.pod.name: worker for worker in current if not worker.end_cause}
        members = [
            PoolMember(name, self._phase_of(worker), worker.last_busy_at if name in idle else None)
            for name, worker in alive.items()
        ]
        now = self._dependencies.clock.now()
        scaling = plan_scaling(self.template.settings, members, self.backlog, self.health, now)
        for name in scaling.remove:
            await retire(alive[name])
        if scaling.add:
            await self._create_workers(scaling.add)

    async def _create_workers(self, count: int) -> None:
        try:
            await self._ensure_secret()
            for _ in range(count):
                pod = self.template.build_pod(secrets.token_hex(4))
                self._cache_pod(await self._dependencies.store.create(PODS, pod))
        except ApiError as error:
            # A conflict on a create comes from concurrent updates of a quota's usage, so it is retried.
            if error.is_transient or isinstance(error, ConflictError):
                raise
            # Each try has a new pod name, which would make the same error look like a new one.
            detail = re.sub(r"worker-[0-9a-f]{8}", "worker", str(error))
            cause = truncated_cause(Reason.WORKER_REFUSED, f"The API server refused a worker pod: {detail}")
            self.health = self.health.after_failure(cause, self._dependencies.clock.now(), was_ready=False)

    async def _ensure_secret(self) -> None:
        try:
            await self._dependencies.store.create(SECRETS, self.template.secret)
        except ApiError as error:
            # Quota is checked before existence, so a quota error does not show that the Secret is missing.
            if error.exceeds_quota:
                log.warning("A pool's Secret was refused, and may be missing: %s", error)
            elif error.reason != "AlreadyExists":
                raise

    def _phase_of(self, worker: RemoteWorker) -> WorkerPhase:
        if worker.is_shutting_down or not self.is_current(worker):
            return WorkerPhase.DRAINING
        return WorkerPhase.READY if worker.ready_at else WorkerPhase.STARTING

    def _start_problem(self, worker: RemoteWorker) -> Cause | None:
        warning = None if worker.pod.sandbox_ready else self._dependencies.warnings.latest_for(worker.pod.uid)
        return worker.pod.start_problem or warning
