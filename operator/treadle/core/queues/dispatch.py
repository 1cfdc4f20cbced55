"""Which of a queue's waiting Tasks start next."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from itertools import count
from typing import TypeVar

from sortedcontainers import SortedList

from treadle.api.fields import RunnerName
from treadle.api.reasons import Reason
from treadle.core.task_types.policy import QueueKey


@dataclass(frozen=True, slots=True)
class QueueEntry:
    """A Task's request for room."""

    task_type: str
    cost: int
    priority: int
    due: datetime
    claimed: bool = False
    """Claimed already, perhaps by an earlier owner: it goes first, and no rate limit holds it back."""
    runner: RunnerName = RunnerName.JOB


@dataclass(frozen=True, slots=True)
class Usage:
    """The room that one attempt takes."""

    uid: str
    queue: QueueKey
    task_type: str
    cost: int
    stuck: bool = False
    """Something keeps it from starting, or no external worker wants it."""
    leaving: bool = False
    """It is being stopped."""
    worker: str | None = None
    uncounted: bool = False
    """It is still to be counted against its type's rate limit."""


@dataclass(frozen=True, slots=True)
class WorkerSlots:
    """Where a pooled type's attempts can go."""

    pool: str
    capacity: int
    workers: tuple[str, ...] = ()
    """In order of preference."""
    missing_workers: int = 0
    """How many more the pool may have."""
    can_grow: bool = True
    """Nothing is known to keep those from starting."""


@dataclass(frozen=True, slots=True)
class TypeCapacity:
    """How many more attempts a type's own limits allow. None is no limit."""

    concurrency: int | None = None
    rate: int | None = None
    worker_slots: WorkerSlots | None = None


class LimitReached(StrEnum):
    QUEUE = Reason.QUEUE_FULL
    CONCURRENCY = Reason.MAX_CONCURRENCY
    RATE = Reason.RATE_LIMIT
    WORKERS = Reason.WAITING_FOR_WORKER


@dataclass(frozen=True, slots=True)
class Preemption:
    """Types that have given way to a Task. They go last while it waits, or would take the room back."""

    to: str
    task_types: frozenset[str]


@dataclass(slots=True)
class DispatchPlan:
    start: dict[str, str | None] = field(default_factory=dict)
    """The Tasks to start, in order, each with its worker if it is pooled."""
    preempt: set[str] = field(default_factory=set)
    """Tasks whose stuck attempts should end, to make room."""
    preemption: Preemption | None = None
    """For the queue's next plan."""
    limited_types: dict[str, LimitReached] = field(default_factory=dict)
    """The types that still have Tasks waiting, and for what."""
    backlog: dict[str, list[int]] = field(default_factory=dict)
    """For each pool, the costs of the Tasks that wait only for it to grow."""


T = TypeVar("T")

_NO_LIMITS = TypeCapacity()
_END_OF_TIME = datetime.max.replace(tzinfo=UTC)
_Lane = tuple[str, bool]
_Place = tuple[int, datetime, int, str]


@dataclass(slots=True)
class Backlog:
    """The Tasks of one type that are due and have not started."""

    waiting: int = 0
    overdue: int = 0
    oldest_due: datetime | None = None

    def add(self, waiting: int, overdue: int, oldest_due: datetime) -> None:
        self.waiting += waiting
        self.overdue += overdue
        self.oldest_due = min(self.oldest_due or oldest_due, oldest_due)


class PendingQueue:
    """The waiting Tasks of one queue, by priority, then due time, then arrival.

    Each type has its own lane, so that one at its limit is passed over without a look at its Tasks.
    """

    def __init__(self) -> None:
        self._entries: dict[str, tuple[QueueEntry, _Place]] = {}
        self._lanes: dict[_Lane, SortedList[_Place]] = {}
        self._arrivals = count()

    def __len__(self) -> int:
        return len(self._entries)

    def entry(self, uid: str) -> QueueEntry | None:
        return self._entries[uid][0] if uid in self._entries else None

    def task_types(self) -> set[str]:
        return {task_type for task_type, _ in self._lanes}

    def backlogs(self, overdue_before: datetime) -> dict[str, Backlog]:
        """By type. It takes two searches for each priority in use, however many Tasks wait."""
        found: dict[str, Backlog] = {}
        for (task_type, _), lane in self._lanes.items():
            start = 0
            while start < len(lane):
                rank, oldest_due, *_ = lane[start]
                on_time = lane.bisect_left((rank, overdue_before, 0, ""))
                end = lane.bisect_left((rank, _END_OF_TIME, 0, ""))
                found.setdefault(task_type, Backlog()).add(end - start, on_time - start, oldest_due)
                start = end
        return found

    def join(self, uid: str, entry: QueueEntry) -> None:
        if self.entry(uid) != entry:
            self.leave(uid)
            place = (-entry.priority, entry.due, next(self._arrivals), uid)
            self._entries[uid] = entry, place
            self._lanes.setdefault((entry.task_type, entry.claimed), SortedList()).add(place)

    def leave(self, uid: str) -> None:
        if uid in self._entries:
            entry, place = self._entries.pop(uid)
            lane = (entry.task_type, entry.claimed)
            self._lanes[lane].remove(place)
            if not self._lanes[lane]:
                del self._lanes[lane]

    def in_order(self, last: set[str], passed_over: Mapping[str, object]) -> Iterator[tuple[str, QueueEntry]]:
        """Types in `last` come after the others. One drops out when the caller adds it to `passed_over`."""

        def walk(task_type: str, claimed: bool) -> Iterator[tuple[bool, bool, _Place]]:
            for place in self._lanes[task_type, claimed]:
                if task_type in passed_over:
                    return
                yield not claimed, task_type in last, place

        for _, _, (*_, uid) in heapq.merge(*(walk(*lane) for lane in self._lanes)):
            entry = self._entries[uid][0]
            if entry.task_type not in passed_over:
                yield uid, entry


def plan_dispatch(
    line: PendingQueue,
    capacity: int,
    usages: list[Usage],
    rooms: Mapping[str, TypeCapacity],
    preemption: Preemption | None = None,
) -> DispatchPlan:
    """Fills the queue in order, and stops at the first Task that does not fit, lest big ones starve."""
    result, workers = DispatchPlan(), _Workers(usages)
    free = capacity - sum(min(usage.cost, capacity) for usage in usages)
    preemption = preemption if preemption and line.entry(preemption.to) else None
    gave_way = preemption.task_types if preemption else frozenset()
    troubled = {usage.task_type for usage in usages if usage.stuck} | gave_way
    admitted: Counter[str] = Counter()
    short_of_workers = {}
    for uid, entry in line.in_order(last=troubled, passed_over=result.limited_types):
        kind, cost = entry.task_type, min(entry.cost, capacity)
        room = rooms.get(kind, _NO_LIMITS)
        if limit := _own_limit(entry, room, admitted[kind]):
            result.limited_types[kind] = limit
            continue
        if cost > free:
            result.preempt = _to_give_way(entry, cost - free, usages, capacity)
            giving_way = {usage.task_type for usage in usages if usage.uid in result.preempt}
            result.preemption = (
                Preemption(uid, (gave_way | giving_way) - {kind}) if giving_way else preemption
            )
            result.limited_types = dict.fromkeys(line.task_types(), LimitReached.QUEUE) | result.limited_types
            break
        worker_slots = room.worker_slots
        if (worker := workers.place(entry.cost, worker_slots)) or worker_slots is None:
            result.start[uid] = worker
        elif workers.await_new(entry.cost, worker_slots):
            result.backlog.setdefault(worker_slots.pool, []).append(entry.cost)
            short_of_workers[kind] = LimitReached.WORKERS
            # Its room is kept for it, or other types would take it before any worker could start.
            cost = cost if worker_slots.can_grow else 0
        else:
            result.limited_types[kind] = LimitReached.WORKERS
            continue
        admitted[kind] += 1
        free -= cost
    result.limited_types |= short_of_workers
    return result


class _Workers:
    """Packs attempts onto the first worker with room, so that the last ones fall idle and can go."""

    def __init__(self, usages: list[Usage]) -> None:
        self._load: Counter[object] = Counter()
        self._full: set[str] = set()
        for usage in usages:
            self._load[usage.worker] += usage.cost

    def place(self, cost: int, worker_slots: WorkerSlots | None) -> str | None:
        if worker_slots is None or worker_slots.pool in self._full:
            return None
        worker = self._first_fit(worker_slots.workers, cost, worker_slots.capacity)
        if worker is None:
            # As in the queue, nothing overtakes the first that does not fit, even from another type.
            self._full.add(worker_slots.pool)
        return worker

    def await_new(self, cost: int, worker_slots: WorkerSlots) -> bool:
        """Whether a worker that the pool may yet get would have room."""
        to_come = ((worker_slots.pool, number) for number in range(worker_slots.missing_workers))
        return self._first_fit(to_come, cost, worker_slots.capacity) is not None

    def _first_fit(self, workers: Iterable[T], cost: int, capacity: int) -> T | None:
        for worker in workers:
            if self._load[worker] + min(cost, capacity) <= capacity:
                self._load[worker] += cost
                return worker
        return None


def _own_limit(entry: QueueEntry, room: TypeCapacity, started: int) -> LimitReached | None:
    if room.concurrency is not None and started >= room.concurrency:
        return LimitReached.CONCURRENCY
    if room.rate is not None and started >= room.rate and not entry.claimed:
        return LimitReached.RATE
    return None


def _to_give_way(entry: QueueEntry, needed: int, usages: list[Usage], capacity: int) -> set[str]:
    """A type with a bad image, or no external workers, must not fill its queue for long."""
    stuck = [usage for usage in usages if usage.stuck]
    if any(usage.task_type == entry.task_type for usage in stuck):
        # The ticket would only get stuck in turn, unless the trouble is another Task's size.
        stuck = [usage for usage in stuck if usage.cost > entry.cost and entry.runner is RunnerName.JOB]
    elif entry.runner is RunnerName.EXTERNAL:
        # A type that lost its last offer would look untroubled, and two idle ones would swap for ever.
        last_of_type = {usage.task_type: usage for usage in stuck}.values()
        has_some = any(usage.task_type == entry.task_type for usage in usages)
        stuck = [usage for usage in stuck if usage not in last_of_type] + (
            [] if has_some else [*last_of_type]
        )
    needed -= sum(min(usage.cost, capacity) for usage in usages if usage.leaving)
    chosen = set()
    for usage in stuck:
        if needed > 0:
            chosen.add(usage.uid)
            needed -= min(usage.cost, capacity)
    return chosen
