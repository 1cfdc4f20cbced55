"""The books of all queues: who belongs to each, who waits in it, and who takes up its room."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from treadle.api.task_type import RateLimit
from treadle.core.queues import rate_limits
from treadle.core.queues.dispatch import PendingQueue, QueueEntry, Usage
from treadle.core.task_types.policy import QueueKey, TaskTypeKey


@dataclass(slots=True)
class Assignment:
    """Room set aside for a Task, from when it is picked."""

    queue: QueueKey
    epoch: int
    entry: QueueEntry
    token: str
    worker: str | None = None
    used: bool = False
    """A claim has been made with its token, so it can make no other."""
    counted_at: datetime | None = None
    """The time under which it is counted against its type's rate limit."""
    started: bool = False
    """Its attempt exists, or is no longer wanted."""

    def needs_counting(self, limit: RateLimit, now: datetime) -> bool:
        """Its attempt has yet to start, and was never counted or is so late that its count has expired."""
        return not self.started and (
            self.counted_at is None or rate_limits.has_left_window(limit, self.counted_at, now)
        )

    def covers(self, entry: QueueEntry | None) -> bool:
        mine = self.entry
        return entry is not None and (entry.task_type, entry.cost, entry.runner) == (
            mine.task_type,
            mine.cost,
            mine.runner,
        )


class QueueCache:
    def __init__(self) -> None:
        self.assignments: dict[str, Assignment] = {}
        self.changed_queues: set[QueueKey] = set()
        """Queues whose line or load has changed since they were last planned."""
        self.changed_types: set[TaskTypeKey] = set()
        self._homes: dict[str, QueueKey] = {}
        self._members: dict[QueueKey, dict[str, None]] = {}
        self._lines: dict[QueueKey, PendingQueue] = {}
        self._usages: dict[str, tuple[Usage, ...]] = {}
        self._occupants: dict[QueueKey, dict[str, None]] = {}
        self._running: Counter[TaskTypeKey] = Counter()

    def queues(self) -> Iterable[QueueKey]:
        return self._members.keys()

    def members(self, queue: QueueKey) -> Iterable[str]:
        """In order of arrival, which decides between Tasks made in the same second."""
        return self._members.get(queue, ())

    def pending_queue(self, queue: QueueKey) -> PendingQueue:
        return self._lines.get(queue) or PendingQueue()

    def usages(self, queue: QueueKey) -> list[Usage]:
        held = (usage for uid in self._occupants.get(queue, ()) for usage in self._usages[uid])
        return [usage for usage in held if usage.queue == queue]

    def running(self, task_type: TaskTypeKey) -> int:
        return self._running[task_type]

    def mark_started(self, assignment: Assignment) -> None:
        """If it was keeping a place under a rate limit, another Task may now have that."""
        if assignment.counted_at and not assignment.started:
            self.changed_queues.add(assignment.queue)
        assignment.started = True

    def is_waiting(self, uid: str) -> bool:
        return uid in self._homes and self._lines[self._homes[uid]].entry(uid) is not None

    def set_queue(self, uid: str, queue: QueueKey | None) -> bool:
        """Returns whether a queue came into use or went out of it."""
        old = self._homes.get(uid)
        if old == queue:
            return False
        opened = queue is not None and queue not in self._members
        if old:
            self.set_entry(uid, None)
            del self._homes[uid]
            del self._members[old][uid]
            if not self._members[old]:
                del self._members[old], self._lines[old]
        if queue:
            self._homes[uid] = queue
            self._members.setdefault(queue, {})[uid] = None
            self._lines.setdefault(queue, PendingQueue())
        return opened or (old is not None and old not in self._members)

    def set_entry(self, uid: str, entry: QueueEntry | None) -> None:
        queue = self._homes.get(uid)
        if queue is None or self._lines[queue].entry(uid) == entry:
            return
        if entry:
            self._lines[queue].join(uid, entry)
        else:
            self._lines[queue].leave(uid)
        self.changed_queues.add(queue)

    def set_usage(self, uid: str, usages: tuple[Usage, ...]) -> None:
        old = self._usages.get(uid, ())
        if old == usages:
            return
        for usage in old:
            self._count(usage, -1)
            self._occupants.get(usage.queue, {}).pop(uid, None)
            if not self._occupants.get(usage.queue):
                self._occupants.pop(usage.queue, None)
        for usage in usages:
            self._count(usage, +1)
            self._occupants.setdefault(usage.queue, {})[uid] = None
        if usages:
            self._usages[uid] = usages
        else:
            del self._usages[uid]

    def _count(self, usage: Usage, change: int) -> None:
        task_type = TaskTypeKey(usage.queue.namespace, usage.task_type)
        self._running[task_type] += change
        if not self._running[task_type]:
            del self._running[task_type]
        self.changed_queues.add(usage.queue)
        self.changed_types.add(task_type)
