"""Writes the status of TaskTypes: counts at leisure, and rate-limit records before each claim."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from datetime import datetime, timedelta
from weakref import WeakValueDictionary

from treadle.api.base import copy_with
from treadle.api.settings import Settings
from treadle.api.task_status import Cause
from treadle.api.task_type import TaskTypeStatus
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.task_cache import TaskCache
from treadle.core.queues import rate_limits
from treadle.core.queues.dispatch import LimitReached
from treadle.core.reporting.task_type_status import build_task_type_status, explain_limit
from treadle.core.task_types.policy import QueueKey, TaskTypeKey, ValidatedTaskType, pause_cause
from treadle.core.timing.timers import Timers
from treadle.kube.backoff import wait_and_clear
from treadle.kube.client import ConflictError, KubeClient, KubeError, NotFoundError
from treadle.kube.resources import TASK_TYPES
from treadle.runners.pool.manager import PoolManager

log = logging.getLogger(__name__)

_INTERVAL = timedelta(seconds=3)


class TaskTypeStatusWriter:
    def __init__(
        self,
        client: KubeClient,
        cache: TaskCache,
        ownership: QueueOwnership,
        pools: PoolManager,
        settings: Settings,
        now: Callable[[], datetime],
    ) -> None:
        self._client = client
        self._cache = cache
        self._ownership = ownership
        self._pools = pools
        self._settings = settings
        self._counted: deque[str] = deque(maxlen=1000)
        self._now = now
        self._limits: dict[QueueKey, dict[str, LimitReached]] = {}
        self._stale: set[TaskTypeKey] = set()
        self._resting: Timers[TaskTypeKey] = Timers()
        self._wake = asyncio.Event()
        self._locks: WeakValueDictionary[TaskTypeKey, asyncio.Lock] = WeakValueDictionary()
        self._new_count_locks: WeakValueDictionary[TaskTypeKey, asyncio.Lock] = WeakValueDictionary()
        self._last_write_times = deque([timedelta(0)], maxlen=2)
        cache.type_listeners.append(self.review)

    def review(self, key: TaskTypeKey) -> None:
        self._stale.add(key)
        self._wake.set()

    def set_limits(self, queue: QueueKey, limits: dict[str, LimitReached]) -> None:
        """Records which types of the queue have Tasks waiting, and for what."""
        for name, _ in self._limits.pop(queue, {}).items() ^ limits.items():
            self.review(TaskTypeKey(queue.namespace, name))
        if limits:
            self._limits[queue] = limits

    def limited_by(self, task_type: ValidatedTaskType) -> Cause | None:
        limit = self._limits.get(task_type.queue, {}).get(task_type.key.name)
        return explain_limit(limit, task_type, self._settings) if limit else None

    async def count_start(self, key: TaskTypeKey, token: str) -> bool:
        """Counts an attempt that has begun already, once. Room was kept for it while it was on offer."""
        if token not in self._counted:
            if not await self.pay_rate(key, even_if_over=True):
                return False
            self._counted.append(token)
        return True

    async def pay_rate(self, key: TaskTypeKey, *, even_if_over: bool = False) -> datetime | None:
        """Counts one start against the type's rate limit. Returns its time, or None if it was not counted.

        It is stored before the claim, so the limit holds even if this replica dies between the two.
        """
        # New counts queue on a lock of their own, so that a claimed Task's move waits behind at most one.
        async with (
            self._new_count_locks.setdefault(key, asyncio.Lock()),
            self._locks.setdefault(key, asyncio.Lock()),
        ):
            task_type, now = self._cache.types.get_by_name(*key), self._now()
            if task_type is None or (limit := task_type.source.spec.rate_limit) is None:
                return now if task_type else None
            status = task_type.source.status
            if rate_limits.starts_allowed(limit, status.recent_starts or (), now) < 1 and not even_if_over:
                return None
            starts = rate_limits.with_start(limit, status.recent_starts or (), now)
            return now if await self._write(task_type, copy_with(status, recent_starts=starts)) else None

    async def move_start(self, key: TaskTypeKey, counted_at: datetime | None) -> datetime | None:
        """Counts a delayed start under the current time. Returns that, or None after a conflict."""
        async with self._locks.setdefault(key, asyncio.Lock()):
            task_type, now = self._cache.types.get_by_name(*key), self._now()
            if task_type is None or (limit := task_type.source.spec.rate_limit) is None:
                return now
            status = task_type.source.status
            # While all writes are slow, a count that did not allow for its own write would never be recent.
            to = now + min(self._last_write_times)
            starts = rate_limits.with_start_moved(limit, status.recent_starts or (), now, counted_at, to)
            return to if await self._write(task_type, copy_with(status, recent_starts=starts)) else None

    async def run(self) -> None:
        while True:
            now = self._now()
            self._resting.pop_due(now)
            for key in [key for key in self._stale if key not in self._resting or self._edited(key)]:
                self._stale.remove(key)
                await self._report(key)
            rested_at = self._resting.next_time()
            await wait_and_clear(self._wake, (rested_at - now).total_seconds() if rested_at else 60)

    def _edited(self, key: TaskTypeKey) -> bool:
        task_type = self._cache.types.get_by_name(*key)
        return (
            not task_type
            or task_type.source.status.observed_generation != task_type.source.metadata.generation
        )

    async def _report(self, key: TaskTypeKey) -> None:
        async with self._locks.setdefault(key, asyncio.Lock()):
            task_type, now = self._cache.types.get_by_name(*key), self._now()
            if task_type is None or self._ownership.epoch(task_type.queue) is None:
                return
            status = build_task_type_status(
                task_type,
                self._cache.counts(key),
                self.limited_by(task_type),
                self._pools.report(task_type),
                pause_cause(task_type.queue, self._settings),
                now,
            )
            if status == task_type.source.status:
                return
            self._resting.set(key, now + _INTERVAL)
            try:
                await self._write(task_type, status)
            except KubeError as error:
                log.warning(
                    "Could not write a TaskType's status: %s",
                    error,
                    extra={"namespace": key.namespace, "taskType": key.name},
                )
                self._stale.add(key)

    async def _write(self, task_type: ValidatedTaskType, status: TaskTypeStatus) -> bool:
        types, began = self._cache.types, self._now()
        try:
            types.put(await self._client.replace_status(TASK_TYPES, task_type.source.metadata, status))
        except (ConflictError, NotFoundError):
            await types.refresh(self._client, *task_type.key)
            return False
        self._last_write_times.append(max(self._now() - began, timedelta(0)))
        return True
