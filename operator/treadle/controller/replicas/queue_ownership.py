"""Wins and gives up queues. One recorded owner for each is what makes its limits exact."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from treadle.controller.replicas.membership import Membership
from treadle.core.queues.ownership import OwnershipChange, desired_owner, next_ownership_change
from treadle.core.task_types.policy import QueueKey
from treadle.kube.backoff import retry_until_success, wait_and_clear
from treadle.kube.client import ConflictError, NotFoundError
from treadle.kube.leases import Lease, LeaseClient

log = logging.getLogger(__name__)

_AT_ONCE = 16
_LONGEST_NAP = 5


class QueueWorker(Protocol):
    def queues_in_use(self) -> set[QueueKey]: ...

    async def refresh(self, namespace: str) -> None:
        """Reads afresh all that an earlier owner may have done."""

    def take_up(self, queue: QueueKey) -> None: ...

    async def finish_starts(self, queue: QueueKey) -> None:
        """Returns when no claim of the queue is half made."""


@dataclass(slots=True)
class _Term:
    lease: Lease
    standing_since: float
    open: bool = False
    """Whether new decisions may be made: not before the fresh read, nor during a hand-over."""

    @property
    def epoch(self) -> int:
        """The resourceVersion of the winning write, which grows even if the Lease is deleted and remade."""
        return int(self.lease.version)


class QueueOwnership:
    def __init__(self, leases: LeaseClient, membership: Membership, now: Callable[[], datetime]) -> None:
        self._leases = leases
        self._membership = membership
        self._now = now
        self._terms: dict[QueueKey, _Term] = {}
        self._turns = asyncio.Semaphore(_AT_ONCE)

    def epoch(self, queue: QueueKey) -> int | None:
        """The epoch to decide under, or None if the queue is not this replica's to decide for."""
        term = self._terms.get(queue)
        return term.epoch if term and term.open and self._valid(queue, term) else None

    def queues(self) -> list[QueueKey]:
        """Those that are this replica's to decide for."""
        return [queue for queue in self._terms if self.epoch(queue) is not None]

    def still_holds(self, queue: QueueKey, epoch: int) -> bool:
        """Whether what was decided under `epoch` may still be carried out."""
        term = self._terms.get(queue)
        return term is not None and term.epoch == epoch and self._valid(queue, term)

    @property
    def reconnected_at(self) -> datetime | None:
        return self._membership.reconnected_at

    def review(self) -> None:
        self._membership.changed.set()

    async def run(self, worker: QueueWorker) -> None:
        while True:
            await retry_until_success(lambda: self._settle(worker), "settle the owners of queues")
            nap = self._membership.until_next_expiry() if self._membership.in_good_standing else _LONGEST_NAP
            await wait_and_clear(self._membership.changed, min(nap, _LONGEST_NAP))

    async def hand_over(self, worker: QueueWorker) -> None:
        """Gives up everything. `run` and the heartbeat must have stopped."""
        for term in self._terms.values():
            term.open = False
        await self._leases.stop_beating()
        await self._leases.read_all()
        me = self._membership.me.id
        held = [lease for lease in self._leases.store if lease.queue and lease.holder == me]
        await _all(self._release(lease, worker) for lease in held)

    def _valid(self, queue: QueueKey, term: _Term) -> bool:
        membership, recorded = self._membership, self._leases.of_queue(queue)
        return (
            membership.in_good_standing
            and membership.standing_since == term.standing_since
            and recorded is not None
            and (recorded.uid, recorded.holder) == (term.lease.uid, term.lease.holder)
        )

    async def _settle(self, worker: QueueWorker) -> None:
        membership = self._membership
        if not membership.in_good_standing:
            return
        if membership.until_next_expiry() <= 0:
            await membership.read_directly()
        recorded = {lease.queue: lease for lease in self._leases.store if lease.queue}
        self._terms = {queue: term for queue, term in self._terms.items() if self._valid(queue, term)}
        in_use, candidates = worker.queues_in_use(), membership.candidates()
        wanted: dict[str, dict[QueueKey, Lease | None]] = {}
        unwanted = []
        for queue in in_use | recorded.keys():
            lease = recorded.get(queue)
            move = next_ownership_change(
                me=membership.me.id,
                rightful=desired_owner(queue, candidates),
                holder=lease.holder if lease else None,
                holder_dead=lease is not None and membership.is_dead(lease),
                owned=self.epoch(queue) is not None,
                in_use=queue in in_use,
            )
            if move is OwnershipChange.ACQUIRE:
                wanted.setdefault(queue.namespace, {})[queue] = lease
            elif move is OwnershipChange.RELEASE and lease:
                unwanted.append(lease)
        try:
            acquiring = (self._acquire(namespace, queues, worker) for namespace, queues in wanted.items())
            await _all([*acquiring, *(self._release(lease, worker) for lease in unwanted)])
            await membership.bury(holders={lease.holder for lease in recorded.values()})
        except (ConflictError, NotFoundError):
            # Another replica moved first. A listing shows its heartbeat together with what it won.
            await membership.read_directly()
            self.review()

    async def _acquire(
        self, namespace: str, queues: dict[QueueKey, Lease | None], worker: QueueWorker
    ) -> None:
        standing_since = self._membership.standing_since
        async with self._turns:
            for queue, current in queues.items():
                self._terms[queue] = _Term(
                    await self._leases.acquire(queue, current, self._now()), standing_since
                )
            await worker.refresh(namespace)
        for queue, before in queues.items():
            term = self._terms[queue]
            term.open = True
            worker.take_up(queue)
            details = {"queue": str(queue), "epoch": term.epoch, "from": before and before.holder}
            log.info("Took a queue", extra=details)

    async def _release(self, lease: Lease, worker: QueueWorker) -> None:
        assert lease.queue
        if term := self._terms.get(lease.queue):
            term.open = False
            await worker.finish_starts(lease.queue)
            del self._terms[lease.queue]
        async with self._turns:
            await self._leases.remove(lease)
        log.info("Released a queue", extra={"queue": str(lease.queue)})


async def _all(steps: Iterable[Awaitable[None]]) -> None:
    """Lets every step end before raising for any, so that none is left running into the next round."""
    for outcome in await asyncio.gather(*steps, return_exceptions=True):
        if outcome:
            raise outcome
