"""Hands out a queue's free room to the Tasks that wait in it."""

import secrets
from datetime import datetime

from treadle.api.settings import Settings
from treadle.controller.task_cache import TaskCache
from treadle.controller.task_type_status import TaskTypeStatusWriter
from treadle.controller.work_queue import WorkQueue
from treadle.core.queues import rate_limits
from treadle.core.queues.cache import Assignment, QueueCache
from treadle.core.queues.dispatch import LimitReached, Preemption, TypeCapacity, Usage, plan_dispatch
from treadle.core.task_types.policy import QueueKey, TaskTypeKey, ValidatedTaskType, capacity_of
from treadle.runners.pool.manager import PoolManager


class Dispatcher:
    def __init__(
        self,
        queue_cache: QueueCache,
        cache: TaskCache,
        type_statuses: TaskTypeStatusWriter,
        pools: PoolManager,
        work_queue: WorkQueue,
        settings: Settings,
    ) -> None:
        self._queue_cache = queue_cache
        self._cache = cache
        self._type_statuses = type_statuses
        self._pools = pools
        self._work_queue = work_queue
        self._settings = settings
        self._preempted: dict[QueueKey, set[str]] = {}
        self._preemptions: dict[QueueKey, Preemption] = {}
        cache.type_listeners.append(self._on_type)

    def is_preempted(self, queue: QueueKey, uid: str) -> bool:
        return uid in self._preempted.get(queue, ())

    def take_changed_queues(self) -> set[QueueKey]:
        """The queues in which something may now fit."""
        queue_cache = self._queue_cache
        types = (self._cache.types.get_by_name(*key) for key in queue_cache.changed_types)
        queues = queue_cache.changed_queues | {task_type.queue for task_type in types if task_type}
        queue_cache.changed_queues, queue_cache.changed_types = set(), set()
        return queues

    def fill(self, queue: QueueKey, epoch: int, now: datetime) -> list[str]:
        """Grants room, and returns the Tasks that got it."""
        queue_cache = self._queue_cache
        line = queue_cache.pending_queue(queue)
        types = {
            name: found
            for name in line.task_types()
            if (found := self._cache.types.get_by_name(queue.namespace, name))
        }
        usages, capacity = queue_cache.usages(queue), capacity_of(queue, self._settings)
        rooms = {name: self._room(task_type, usages, now) for name, task_type in types.items()}
        result = plan_dispatch(line, capacity, usages, rooms, self._preemptions.pop(queue, None))
        if result.preemption:
            self._preemptions[queue] = result.preemption

        for uid, worker in result.start.items():
            entry = line.entry(uid)
            assert entry
            queue_cache.assignments[uid] = Assignment(queue, epoch, entry, secrets.token_hex(12), worker)
        self._pools.note_demand(
            queue, {usage.worker for usage in usages} | set(result.start.values()), result.backlog
        )
        for uid in result.preempt - self._preempted.pop(queue, set()):
            self._work_queue.add(uid)
        if result.preempt:
            self._preempted[queue] = result.preempt
        self._type_statuses.set_limits(queue, result.limited_types)
        rated = (types[name] for name, limit in result.limited_types.items() if limit is LimitReached.RATE)
        openings = (opening for task_type in rated if (opening := _next_opening(task_type, now)))
        self._work_queue.timers.set(queue, min(openings, default=None))
        return list(result.start)

    def forget(self, queue: QueueKey) -> None:
        self._preempted.pop(queue, None)
        self._preemptions.pop(queue, None)
        self._type_statuses.set_limits(queue, {})

    def _on_type(self, key: TaskTypeKey) -> None:
        """A raised limit or a new worker makes room without any Task changing."""
        self._queue_cache.changed_types.add(key)
        self._work_queue.wake()

    def _room(self, task_type: ValidatedTaskType, usages: list[Usage], now: datetime) -> TypeCapacity:
        spec = task_type.source.spec
        return TypeCapacity(
            concurrency=spec.max_concurrency
            and spec.max_concurrency - self._queue_cache.running(task_type.key),
            rate=self._starts_left(task_type, usages, now),
            worker_slots=self._pools.worker_slots(task_type),
        )

    def _starts_left(self, task_type: ValidatedTaskType, usages: list[Usage], now: datetime) -> int | None:
        """Under its rate limit, with a place kept for each start that is on its way and not in the log."""
        if (limit := task_type.source.spec.rate_limit) is None:
            return None
        assignments = self._queue_cache.assignments
        uncounted = {
            usage.uid
            for usage in usages
            if usage.task_type == task_type.key.name
            and (
                usage.uncounted
                or (usage.uid in assignments and assignments[usage.uid].needs_counting(limit, now))
            )
        }
        return rate_limits.starts_allowed(limit, task_type.source.status.recent_starts or (), now) - len(
            uncounted
        )


def _next_opening(task_type: ValidatedTaskType, now: datetime) -> datetime | None:
    limit = task_type.source.spec.rate_limit
    return (
        rate_limits.next_allowed_start(limit, task_type.source.status.recent_starts or (), now)
        if limit
        else None
    )
