"""Hands out a queue's free room to the Tasks that wait in it."""

import secrets
from datetime import datetime

from treadle.api.settings import Settings
from treadle.controller.agenda import Agenda
from treadle.controller.catalog import Catalog
from treadle.controller.type_statuses import TypeStatuses
from treadle.core import rates
from treadle.core.ledger import Grant, Ledger
from treadle.core.policy import CheckedType, QueueKey, TypeKey, capacity_of
from treadle.core.queues import Limit, Room, Share, Yielded, plan
from treadle.runners.pool.pools import Pools


class Dispatcher:
    def __init__(
        self,
        ledger: Ledger,
        catalog: Catalog,
        type_statuses: TypeStatuses,
        pools: Pools,
        agenda: Agenda,
        settings: Settings,
    ) -> None:
        self._ledger = ledger
        self._catalog = catalog
        self._type_statuses = type_statuses
        self._pools = pools
        self._agenda = agenda
        self._settings = settings
        self._crowded: dict[QueueKey, set[str]] = {}
        self._yielded: dict[QueueKey, Yielded] = {}
        catalog.type_listeners.append(self._on_type)

    def is_crowded(self, queue: QueueKey, uid: str) -> bool:
        return uid in self._crowded.get(queue, ())

    def take_stirred(self) -> set[QueueKey]:
        """The queues in which something may now fit."""
        ledger = self._ledger
        types = (self._catalog.types.named(*key) for key in ledger.stirred_types)
        queues = ledger.stirred_queues | {task_type.queue for task_type in types if task_type}
        ledger.stirred_queues, ledger.stirred_types = set(), set()
        return queues

    def fill(self, queue: QueueKey, epoch: int, now: datetime) -> list[str]:
        """Grants room, and returns the Tasks that got it."""
        ledger = self._ledger
        line = ledger.line(queue)
        types = {
            name: found
            for name in line.task_types()
            if (found := self._catalog.types.named(queue.namespace, name))
        }
        shares, capacity = ledger.shares(queue), capacity_of(queue, self._settings)
        rooms = {name: self._room(task_type, shares, now) for name, task_type in types.items()}
        result = plan(line, capacity, shares, rooms, self._yielded.pop(queue, None))
        if result.yielded:
            self._yielded[queue] = result.yielded

        for uid, worker in result.start.items():
            ticket = line.ticket(uid)
            assert ticket
            ledger.grants[uid] = Grant(queue, epoch, ticket, secrets.token_hex(12), worker)
        self._pools.note_demand(
            queue, {share.worker for share in shares} | set(result.start.values()), result.backlog
        )
        for uid in result.give_way - self._crowded.pop(queue, set()):
            self._agenda.add(uid)
        if result.give_way:
            self._crowded[queue] = result.give_way
        self._type_statuses.set_limits(queue, result.held_back)
        rated = (types[name] for name, limit in result.held_back.items() if limit is Limit.RATE)
        openings = (opening for task_type in rated if (opening := _next_opening(task_type, now)))
        self._agenda.timers.set(queue, min(openings, default=None))
        return list(result.start)

    def forget(self, queue: QueueKey) -> None:
        self._crowded.pop(queue, None)
        self._yielded.pop(queue, None)
        self._type_statuses.set_limits(queue, {})

    def _on_type(self, key: TypeKey) -> None:
        """A raised limit or a new worker makes room without any Task changing."""
        self._ledger.stirred_types.add(key)
        self._agenda.wake()

    def _room(self, task_type: CheckedType, shares: list[Share], now: datetime) -> Room:
        spec = task_type.source.spec
        return Room(
            concurrency=spec.max_concurrency and spec.max_concurrency - self._ledger.running(task_type.key),
            rate=self._starts_left(task_type, shares, now),
            berths=self._pools.berths(task_type),
        )

    def _starts_left(self, task_type: CheckedType, shares: list[Share], now: datetime) -> int | None:
        """Under its rate limit, with a place kept for each start that is on its way and not in the log."""
        if (limit := task_type.source.spec.rate_limit) is None:
            return None
        grants = self._ledger.grants
        uncounted = {
            share.uid
            for share in shares
            if share.task_type == task_type.key.name
            and (share.unpaid or (share.uid in grants and grants[share.uid].needs_counting(limit, now)))
        }
        return rates.allowance(limit, task_type.source.status.recent_starts or (), now) - len(uncounted)


def _next_opening(task_type: CheckedType, now: datetime) -> datetime | None:
    limit = task_type.source.spec.rate_limit
    return rates.next_opening(limit, task_type.source.status.recent_starts or (), now) if limit else None
