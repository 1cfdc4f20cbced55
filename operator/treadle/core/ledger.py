"""The books of all queues: who belongs to each, who waits in it, and who takes up its room."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from treadle.api.task_type import RateLimit
from treadle.core import rates
from treadle.core.policy import QueueKey, TypeKey
from treadle.core.queues import Line, Share, Ticket


@dataclass(slots=True)
class Grant:
    """Room set aside for a Task, from when it is picked."""

    queue: QueueKey
    epoch: int
    ticket: Ticket
    token: str
    worker: str | None = None
    used: bool = False
    """A claim has been made with its token, so it can make no other."""
    paid_at: datetime | None = None
    """The time under which it is counted against its type's rate limit."""
    started: bool = False
    """Its attempt exists, or is no longer wanted."""

    def needs_counting(self, limit: RateLimit, now: datetime) -> bool:
        """Its attempt has yet to start, and was never counted or is so late that its count has expired."""
        return not self.started and (self.paid_at is None or rates.has_left_window(limit, self.paid_at, now))

    def covers(self, ticket: Ticket | None) -> bool:
        mine = self.ticket
        return ticket is not None and (ticket.task_type, ticket.cost, ticket.runner) == (
            mine.task_type,
            mine.cost,
            mine.runner,
        )


class Ledger:
    def __init__(self) -> None:
        self.grants: dict[str, Grant] = {}
        self.stirred_queues: set[QueueKey] = set()
        """Queues whose line or load has changed since they were last planned."""
        self.stirred_types: set[TypeKey] = set()
        self._homes: dict[str, QueueKey] = {}
        self._members: dict[QueueKey, dict[str, None]] = {}
        self._lines: dict[QueueKey, Line] = {}
        self._shares: dict[str, tuple[Share, ...]] = {}
        self._occupants: dict[QueueKey, dict[str, None]] = {}
        self._running: Counter[TypeKey] = Counter()

    def queues(self) -> Iterable[QueueKey]:
        return self._members.keys()

    def members(self, queue: QueueKey) -> Iterable[str]:
        """In order of arrival, which decides between Tasks made in the same second."""
        return self._members.get(queue, ())

    def line(self, queue: QueueKey) -> Line:
        return self._lines.get(queue) or Line()

    def shares(self, queue: QueueKey) -> list[Share]:
        held = (share for uid in self._occupants.get(queue, ()) for share in self._shares[uid])
        return [share for share in held if share.queue == queue]

    def running(self, task_type: TypeKey) -> int:
        return self._running[task_type]

    def mark_started(self, grant: Grant) -> None:
        """If it was keeping a place under a rate limit, another Task may now have that."""
        if grant.paid_at and not grant.started:
            self.stirred_queues.add(grant.queue)
        grant.started = True

    def is_waiting(self, uid: str) -> bool:
        return uid in self._homes and self._lines[self._homes[uid]].ticket(uid) is not None

    def set_home(self, uid: str, queue: QueueKey | None) -> bool:
        """Returns whether a queue came into use or went out of it."""
        old = self._homes.get(uid)
        if old == queue:
            return False
        opened = queue is not None and queue not in self._members
        if old:
            self.set_ticket(uid, None)
            del self._homes[uid]
            del self._members[old][uid]
            if not self._members[old]:
                del self._members[old], self._lines[old]
        if queue:
            self._homes[uid] = queue
            self._members.setdefault(queue, {})[uid] = None
            self._lines.setdefault(queue, Line())
        return opened or (old is not None and old not in self._members)

    def set_ticket(self, uid: str, ticket: Ticket | None) -> None:
        queue = self._homes.get(uid)
        if queue is None or self._lines[queue].ticket(uid) == ticket:
            return
        if ticket:
            self._lines[queue].join(uid, ticket)
        else:
            self._lines[queue].leave(uid)
        self.stirred_queues.add(queue)

    def set_shares(self, uid: str, shares: tuple[Share, ...]) -> None:
        old = self._shares.get(uid, ())
        if old == shares:
            return
        for share in old:
            self._count(share, -1)
            self._occupants.get(share.queue, {}).pop(uid, None)
            if not self._occupants.get(share.queue):
                self._occupants.pop(share.queue, None)
        for share in shares:
            self._count(share, +1)
            self._occupants.setdefault(share.queue, {})[uid] = None
        if shares:
            self._shares[uid] = shares
        else:
            del self._shares[uid]

    def _count(self, share: Share, change: int) -> None:
        task_type = TypeKey(share.queue.namespace, share.task_type)
        self._running[task_type] += change
        if not self._running[task_type]:
            del self._running[task_type]
        self.stirred_queues.add(share.queue)
        self.stirred_types.add(task_type)
