"""Keeps the pending Tasks of a queue in the order in which they should start."""

import heapq
from collections.abc import Container, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count

from sortedcontainers import SortedList

from treadle.api.fields import RunnerName

_END_OF_TIME = datetime.max.replace(tzinfo=UTC)
_SortKey = tuple[int, datetime, int, str]
"""The negated priority, the due time, the arrival number and the Task's UID."""


@dataclass(frozen=True, slots=True)
class QueueEntry:
    """A Task's request for capacity."""

    task_type: str
    cost: int
    priority: int
    due: datetime
    claimed: bool = False
    """A Task that is already claimed, perhaps by a previous owner, goes first and ignores rate limits."""
    runner: RunnerName = RunnerName.JOB


@dataclass(slots=True)
class Backlog:
    """Counts the Tasks of one TaskType that are due and have not started."""

    waiting: int = 0
    overdue: int = 0
    oldest_due: datetime | None = None

    def add(self, waiting: int, overdue: int, oldest_due: datetime) -> None:
        self.waiting += waiting
        self.overdue += overdue
        self.oldest_due = min(self.oldest_due or oldest_due, oldest_due)


class PendingQueue:
    """The pending Tasks of one queue, ordered by priority, then due time, then arrival.

    Every TaskType has its own sorted lists, so one that is at a limit is skipped without reading its Tasks.
    """

    def __init__(self) -> None:
        self._entries: dict[str, tuple[QueueEntry, _SortKey]] = {}
        self._subqueues: dict[tuple[str, bool], SortedList[_SortKey]] = {}
        """The key is the TaskType's name and whether the Tasks are claimed."""
        self._arrivals = count()

    def __len__(self) -> int:
        return len(self._entries)

    def entry(self, uid: str) -> QueueEntry | None:
        return self._entries[uid][0] if uid in self._entries else None

    def set_entry(self, uid: str, entry: QueueEntry | None) -> None:
        """Replaces the Task's entry, which counts as a new arrival. None removes the Task."""
        if uid in self._entries:
            old, sort_key = self._entries.pop(uid)
            self._subqueues[old.task_type, old.claimed].remove(sort_key)
            if not self._subqueues[old.task_type, old.claimed]:
                del self._subqueues[old.task_type, old.claimed]
        if entry:
            sort_key = (-entry.priority, entry.due, next(self._arrivals), uid)
            self._entries[uid] = entry, sort_key
            self._subqueues.setdefault((entry.task_type, entry.claimed), SortedList()).add(sort_key)

    def task_types(self) -> set[str]:
        return {task_type for task_type, _ in self._subqueues}

    def backlogs(self, overdue_before: datetime) -> dict[str, Backlog]:
        """Returns the backlog of every TaskType. It takes two binary searches for each priority in use."""
        backlogs: dict[str, Backlog] = {}
        for (task_type, _), subqueue in self._subqueues.items():
            start = 0
            while start < len(subqueue):
                rank, oldest_due, *_ = subqueue[start]
                first_on_time = subqueue.bisect_left((rank, overdue_before, 0, ""))
                end = subqueue.bisect_left((rank, _END_OF_TIME, 0, ""))
                backlogs.setdefault(task_type, Backlog()).add(end - start, first_on_time - start, oldest_due)
                start = end
        return backlogs

    def iter_in_order(self, demoted: set[str], skipped: Container[str]) -> Iterator[tuple[str, QueueEntry]]:
        """Yields UIDs and entries in dispatch order, with the `demoted` TaskTypes after the others.

        The caller may add a TaskType to `skipped` at any time, and then gets no more of its Tasks.
        """

        def iter_subqueue(task_type: str, claimed: bool) -> Iterator[tuple[bool, bool, _SortKey]]:
            for sort_key in self._subqueues[task_type, claimed]:
                if task_type in skipped:
                    return
                yield not claimed, task_type in demoted, sort_key

        for _, _, (*_, uid) in heapq.merge(*(iter_subqueue(*key) for key in self._subqueues)):
            entry = self._entries[uid][0]
            if entry.task_type not in skipped:
                yield uid, entry
