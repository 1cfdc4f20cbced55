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
from treadle.core.policy import QueueKey


@dataclass(frozen=True, slots=True)
class Ticket:
    """A Task's request for room."""

    task_type: str
    cost: int
    priority: int
    due: datetime
    claimed: bool = False
    """Claimed already, perhaps by an earlier owner: it goes first, and no rate limit holds it back."""
    runner: RunnerName = RunnerName.JOB


@dataclass(frozen=True, slots=True)
class Share:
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
    unpaid: bool = False
    """It is still to be counted against its type's rate limit."""


@dataclass(frozen=True, slots=True)
class Berths:
    """Where a pooled type's attempts can go."""

    pool: str
    capacity: int
    workers: tuple[str, ...] = ()
    """In order of preference."""
    vacancies: int = 0
    """How many more the pool may have."""
    can_grow: bool = True
    """Nothing is known to keep those from starting."""


@dataclass(frozen=True, slots=True)
class Room:
    """How many more attempts a type's own limits allow. None is no limit."""

    concurrency: int | None = None
    rate: int | None = None
    berths: Berths | None = None


class Limit(StrEnum):
    QUEUE = "QueueFull"
    CONCURRENCY = "MaxConcurrency"
    RATE = "RateLimit"
    WORKERS = "WaitingForWorker"


@dataclass(frozen=True, slots=True)
class Yielded:
    """Types that have given way to a Task. They go last while it waits, or would take the room back."""

    to: str
    task_types: frozenset[str]


@dataclass(slots=True)
class Plan:
    start: dict[str, str | None] = field(default_factory=dict)
    """The Tasks to start, in order, each with its worker if it is pooled."""
    give_way: set[str] = field(default_factory=set)
    """Tasks whose stuck attempts should end, to make room."""
    yielded: Yielded | None = None
    """For the queue's next plan."""
    held_back: dict[str, Limit] = field(default_factory=dict)
    """The types that still have Tasks waiting, and for what."""
    backlog: dict[str, list[int]] = field(default_factory=dict)
    """For each pool, the costs of the Tasks that wait only for it to grow."""


T = TypeVar("T")

_NO_LIMITS = Room()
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


class Line:
    """The waiting Tasks of one queue, by priority, then due time, then arrival.

    Each type has its own lane, so that one at its limit is passed over without a look at its Tasks.
    """

    def __init__(self) -> None:
        self._tickets: dict[str, tuple[Ticket, _Place]] = {}
        self._lanes: dict[_Lane, SortedList[_Place]] = {}
        self._arrivals = count()

    def __len__(self) -> int:
        return len(self._tickets)

    def ticket(self, uid: str) -> Ticket | None:
        return self._tickets[uid][0] if uid in self._tickets else None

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

    def join(self, uid: str, ticket: Ticket) -> None:
        if self.ticket(uid) != ticket:
            self.leave(uid)
            place = (-ticket.priority, ticket.due, next(self._arrivals), uid)
            self._tickets[uid] = ticket, place
            self._lanes.setdefault((ticket.task_type, ticket.claimed), SortedList()).add(place)

    def leave(self, uid: str) -> None:
        if uid in self._tickets:
            ticket, place = self._tickets.pop(uid)
            lane = (ticket.task_type, ticket.claimed)
            self._lanes[lane].remove(place)
            if not self._lanes[lane]:
                del self._lanes[lane]

    def in_order(self, last: set[str], passed_over: Mapping[str, object]) -> Iterator[tuple[str, Ticket]]:
        """Types in `last` come after the others. One drops out when the caller adds it to `passed_over`."""

        def walk(task_type: str, claimed: bool) -> Iterator[tuple[bool, bool, _Place]]:
            for place in self._lanes[task_type, claimed]:
                if task_type in passed_over:
                    return
                yield not claimed, task_type in last, place

        for _, _, (*_, uid) in heapq.merge(*(walk(*lane) for lane in self._lanes)):
            ticket = self._tickets[uid][0]
            if ticket.task_type not in passed_over:
                yield uid, ticket


def plan(
    line: Line, capacity: int, shares: list[Share], rooms: Mapping[str, Room], yielded: Yielded | None = None
) -> Plan:
    """Fills the queue in order, and stops at the first Task that does not fit, lest big ones starve."""
    result, workers = Plan(), _Workers(shares)
    free = capacity - sum(min(share.cost, capacity) for share in shares)
    yielded = yielded if yielded and line.ticket(yielded.to) else None
    gave_way = yielded.task_types if yielded else frozenset()
    troubled = {share.task_type for share in shares if share.stuck} | gave_way
    admitted: Counter[str] = Counter()
    short_of_workers = {}
    for uid, ticket in line.in_order(last=troubled, passed_over=result.held_back):
        kind, cost = ticket.task_type, min(ticket.cost, capacity)
        room = rooms.get(kind, _NO_LIMITS)
        if limit := _own_limit(ticket, room, admitted[kind]):
            result.held_back[kind] = limit
            continue
        if cost > free:
            result.give_way = _to_give_way(ticket, cost - free, shares, capacity)
            giving_way = {share.task_type for share in shares if share.uid in result.give_way}
            result.yielded = Yielded(uid, (gave_way | giving_way) - {kind}) if giving_way else yielded
            result.held_back = dict.fromkeys(line.task_types(), Limit.QUEUE) | result.held_back
            break
        berths = room.berths
        if (worker := workers.place(ticket.cost, berths)) or berths is None:
            result.start[uid] = worker
        elif workers.await_new(ticket.cost, berths):
            result.backlog.setdefault(berths.pool, []).append(ticket.cost)
            short_of_workers[kind] = Limit.WORKERS
            # Its room is kept for it, or other types would take it before any worker could start.
            cost = cost if berths.can_grow else 0
        else:
            result.held_back[kind] = Limit.WORKERS
            continue
        admitted[kind] += 1
        free -= cost
    result.held_back |= short_of_workers
    return result


class _Workers:
    """Packs attempts onto the first worker with room, so that the last ones fall idle and can go."""

    def __init__(self, shares: list[Share]) -> None:
        self._load: Counter[object] = Counter()
        self._full: set[str] = set()
        for share in shares:
            self._load[share.worker] += share.cost

    def place(self, cost: int, berths: Berths | None) -> str | None:
        if berths is None or berths.pool in self._full:
            return None
        worker = self._first_fit(berths.workers, cost, berths.capacity)
        if worker is None:
            # As in the queue, nothing overtakes the first that does not fit, even from another type.
            self._full.add(berths.pool)
        return worker

    def await_new(self, cost: int, berths: Berths) -> bool:
        """Whether a worker that the pool may yet get would have room."""
        to_come = ((berths.pool, number) for number in range(berths.vacancies))
        return self._first_fit(to_come, cost, berths.capacity) is not None

    def _first_fit(self, workers: Iterable[T], cost: int, capacity: int) -> T | None:
        for worker in workers:
            if self._load[worker] + min(cost, capacity) <= capacity:
                self._load[worker] += cost
                return worker
        return None


def _own_limit(ticket: Ticket, room: Room, started: int) -> Limit | None:
    if room.concurrency is not None and started >= room.concurrency:
        return Limit.CONCURRENCY
    if room.rate is not None and started >= room.rate and not ticket.claimed:
        return Limit.RATE
    return None


def _to_give_way(ticket: Ticket, needed: int, shares: list[Share], capacity: int) -> set[str]:
    """A type with a bad image, or no external workers, must not fill its queue for long."""
    stuck = [share for share in shares if share.stuck]
    if any(share.task_type == ticket.task_type for share in stuck):
        # The ticket would only get stuck in turn, unless the trouble is another Task's size.
        stuck = [share for share in stuck if share.cost > ticket.cost and ticket.runner is RunnerName.JOB]
    elif ticket.runner is RunnerName.EXTERNAL:
        # A type that lost its last offer would look untroubled, and two idle ones would swap for ever.
        last_of_type = {share.task_type: share for share in stuck}.values()
        has_some = any(share.task_type == ticket.task_type for share in shares)
        stuck = [share for share in stuck if share not in last_of_type] + (
            [] if has_some else [*last_of_type]
        )
    needed -= sum(min(share.cost, capacity) for share in shares if share.leaving)
    chosen = set()
    for share in stuck:
        if needed > 0:
            chosen.add(share.uid)
            needed -= min(share.cost, capacity)
    return chosen
