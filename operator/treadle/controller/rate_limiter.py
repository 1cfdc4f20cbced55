"""Counts each start against its TaskType's rate limit.

Recent starts are stored in the TaskType's status. A start is stored before its claim, so the limit holds
even if this replica dies between the two writes.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from weakref import WeakValueDictionary

from treadle.api.base import copy_with
from treadle.controller.task_cache import TaskCache
from treadle.controller.task_type_status import TaskTypeStatusWriter
from treadle.core.queues import rate_limits
from treadle.core.task.decision import Action, Decision, Snapshot
from treadle.core.task_types.keys import TaskTypeKey
from treadle.kube.clock import Clock

# If a claim is still not written this long after it was counted, it must be counted again.
_COUNT_VALID_FOR = timedelta(seconds=5)


class RateLimiter:
    def __init__(self, cache: TaskCache, writer: TaskTypeStatusWriter, clock: Clock) -> None:
        self._types = cache.types
        self._writer = writer
        self._clock = clock
        self._counted_external_tokens: deque[str] = deque(maxlen=1000)
        self._new_start_locks: WeakValueDictionary[TaskTypeKey, asyncio.Lock] = WeakValueDictionary()

    async def count_before_claim(self, snapshot: Snapshot, decision: Decision) -> bool:
        """Returns False if the decision starts an attempt that the limit does not allow now."""
        if not (snapshot.task_type and snapshot.task_type.source.spec.rate_limit):
            return True
        key, claim, assignment = snapshot.task_type.key, snapshot.task.status.claim, snapshot.assignment
        if claim and decision.count_against_rate_limit:
            return await self._count_external_start(key, claim.token)
        if not (assignment and (decision.chunk or (decision.status.claim and not claim))):
            return True
        if assignment.counted_at is None or snapshot.now - assignment.counted_at > _COUNT_VALID_FOR:
            if (counted_at := await self._count_start(key)) is None:
                return False
            assignment.counted_at = counted_at
        return True

    async def confirm_action(
        self, snapshot: Snapshot, decision: Decision, still_owner: Callable[[], Awaitable[bool]]
    ) -> bool:
        """Returns whether this replica still owns the queue, after it has counted a late start again.

        A slow write or a frozen replica separates the count from the start. The count would then leave the
        window too early, and the next starts would follow this one too closely.
        """
        task_type, assignment = snapshot.task_type, snapshot.assignment
        is_start = decision.action in (Action.START, Action.SEND_CHUNK)
        if not (is_start and assignment and task_type and task_type.source.spec.rate_limit):
            return await still_owner()
        while await still_owner():
            counted_at = assignment.counted_at
            if rate_limits.may_still_start(counted_at, self._clock.now()):
                return True
            # If the write raises, it may or may not have moved the count, so its time is no longer known.
            assignment.counted_at = None
            assignment.counted_at = await self._move_start(task_type.key, counted_at) or counted_at
        return False

    async def _count_external_start(self, key: TaskTypeKey, token: str) -> bool:
        """The attempt has begun already. The dispatcher reserved a start for it while it was offered."""
        if token not in self._counted_external_tokens:
            if not await self._count_start(key, even_if_over=True):
                return False
            self._counted_external_tokens.append(token)
        return True

    async def _count_start(self, key: TaskTypeKey, *, even_if_over: bool = False) -> datetime | None:
        """Returns the time under which the start was counted, or None if it was not."""
        # New starts queue on a lock of their own, so that `_move_start` waits behind at most one of them.
        async with self._new_start_locks.setdefault(key, asyncio.Lock()), self._writer.lock(key):
            task_type, now = self._types.get_by_name(*key), self._clock.now()
            if task_type is None or (limit := task_type.source.spec.rate_limit) is None:
                return now if task_type else None
            status = task_type.source.status
            if rate_limits.starts_allowed(limit, status.recent_starts or (), now) < 1 and not even_if_over:
                return None
            starts = rate_limits.record_start(limit, status.recent_starts or (), now)
            written = await self._writer.write(task_type, copy_with(status, recent_starts=starts))
            return now if written else None

    async def _move_start(self, key: TaskTypeKey, counted_at: datetime | None) -> datetime | None:
        """Counts a delayed start under the current time. Returns that time, or None after a conflict."""
        async with self._writer.lock(key):
            task_type, now = self._types.get_by_name(*key), self._clock.now()
            if task_type is None or (limit := task_type.source.spec.rate_limit) is None:
                return now
            status = task_type.source.status
            # While all writes are slow, a count that did not allow for its own write would never be recent.
            to = now + min(self._writer.recent_write_durations)
            starts = rate_limits.move_start(limit, status.recent_starts or (), now, counted_at, to)
            written = await self._writer.write(task_type, copy_with(status, recent_starts=starts))
            return to if written else None
