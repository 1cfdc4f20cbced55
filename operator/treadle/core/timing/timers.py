"""Due times in a heap, so that one timer serves them all."""

import heapq
from collections.abc import Hashable
from datetime import datetime
from itertools import count
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class Timers(Generic[K]):
    """At most one time for each key. Replaced times stay in the heap, and are skipped when they surface."""

    def __init__(self) -> None:
        self._times: dict[K, datetime] = {}
        self._heap: list[tuple[datetime, int, K]] = []
        self._order = count()

    def __contains__(self, key: K) -> bool:
        return key in self._times

    def set(self, key: K, time: datetime | None) -> None:
        if time is None:
            self._times.pop(key, None)
        elif self._times.get(key) != time:
            self._times[key] = time
            heapq.heappush(self._heap, (time, next(self._order), key))
        if len(self._heap) > 2 * len(self._times) + 100:
            self._heap = sorted((time, next(self._order), key) for key, time in self._times.items())

    def next_time(self) -> datetime | None:
        while self._heap and self._times.get(self._heap[0][2]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def pop_due(self, now: datetime) -> list[K]:
        due = []
        while (time := self.next_time()) and time <= now:
            _, _, key = heapq.heappop(self._heap)
            del self._times[key]
            due.append(key)
        return due
