"""Keeps many due times in a heap, so that a loop needs to sleep only until the earliest."""

import heapq
from collections.abc import Hashable
from datetime import datetime
from itertools import count
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class Timers(Generic[K]):
    """Holds at most one time for each key. A replaced time stays in the heap and is skipped at the top."""

    def __init__(self) -> None:
        self._due_times: dict[K, datetime] = {}
        self._heap: list[tuple[datetime, int, K]] = []
        self._sequence = count()

    def __contains__(self, key: K) -> bool:
        return key in self._due_times

    def set(self, key: K, time: datetime | None) -> None:
        if time is None:
            self._due_times.pop(key, None)
        elif self._due_times.get(key) != time:
            self._due_times[key] = time
            heapq.heappush(self._heap, (time, next(self._sequence), key))
        # Rebuild the heap when it is mostly stale entries.
        if len(self._heap) > 2 * len(self._due_times) + 100:
            self._heap = sorted((time, next(self._sequence), key) for key, time in self._due_times.items())

    def next_time(self) -> datetime | None:
        while self._heap and self._due_times.get(self._heap[0][2]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def pop_due(self, now: datetime) -> list[K]:
        due = []
        while (time := self.next_time()) and time <= now:
            _, _, key = heapq.heappop(self._heap)
            del self._due_times[key]
            due.append(key)
        return due
