"""Heartbeats and the winning of queues, in the order of `controller/membership.py` and `ownership.py`."""

from dataclasses import dataclass
from functools import partial

from tests.simulation.store import Cache, ConflictError, Kind, RequestError
from tests.simulation.timeline import Signal, sleep
from tests.simulation.wire import persist
from treadle.core.queues.ownership import (
    OwnershipChange,
    PeerReplica,
    Replica,
    desired_owner,
    eligible_replicas,
    next_ownership_change,
)
from treadle.core.task_types.policy import QueueKey

LEASE_SECONDS = 15


@dataclass(frozen=True)
class Lease:
    holder: str
    queue: QueueKey | None = None
    """None for a heartbeat."""


@dataclass
class _Term:
    uid: str
    epoch: int
    standing_since: float
    open: bool = False


class Tenure:
    def __init__(self, replica):
        self.leases = Cache(Kind.LEASE, replica.wire, self._on_lease)
        self.reconnected_at = None
        self._replica = replica
        self._me = replica.name
        self._wire = replica.wire
        self._monotonic = replica.wire.clock.monotonic
        self._changed = Signal()
        self._good_until = self._standing_since = self._read_at = 0.0
        self._peers = {}
        self._terms = {}
        self._leaving = False
        self._parts_running = 0

    def epoch(self, queue):
        term = self._terms.get(queue)
        return term.epoch if term and term.open and self._is_valid(queue, term) else None

    def still_holds(self, queue, epoch):
        term = self._terms.get(queue)
        return term is not None and term.epoch == epoch and self._is_valid(queue, term)

    def review(self):
        self._changed.set()

    def begin(self):
        self._parts_running = 2
        self._replica.spawn(self._beat())
        self._replica.spawn(self._tend())

    async def hand_over(self):
        self._leaving = True
        self.review()
        while self._parts_running:
            await sleep(0.1)
        for term in self._terms.values():
            term.open = False
        await self._wire.write(lambda store: store.delete(Kind.LEASE, self._me))
        await self.leases.relist()
        for entry in self.leases.entries():
            if entry.value.queue and entry.value.holder == self._me:
                await self._release(entry)

    @property
    def _in_good_standing(self):
        return self._monotonic() < self._good_until

    def _is_valid(self, queue, term):
        recorded = self.leases.entry(str(queue))
        return (
            self._in_good_standing
            and self._standing_since == term.standing_since
            and recorded is not None
            and (recorded.uid, recorded.value.holder) == (term.uid, self._me)
        )

    async def _beat(self):
        while not self._leaving:
            sent = self._monotonic()
            try:
                await self._wire.read(lambda store: store.put(Kind.LEASE, self._me, Lease(self._me)))
            except RequestError:
                await sleep(0.5)
                continue
            if not self._in_good_standing:
                self._begin_standing()
            self._good_until = sent + LEASE_SECONDS * 2 / 3
            await sleep(sent + LEASE_SECONDS / 5 - self._monotonic())
        self._parts_running -= 1

    def _begin_standing(self):
        self._standing_since = self._monotonic()
        self.review()
        if self._good_until:
            self._replica.note("must win its queues again", case="a heartbeat lapses")
            self.reconnected_at = self._replica.now()
            for peer in self._awaited():
                peer.changed_at = self._standing_since

    def _on_lease(self, old, new):
        lease = new or old
        if lease.queue:
            self.review()
        elif lease.holder != self._me:
            known, now = self._peers.get(lease.holder), self._monotonic()
            was_dead = known and known.is_dead(self._read_at)
            if was_dead and not new:
                known.replica = None
                return
            joined_at = known.joined_at if known and not was_dead else now
            self._peers[lease.holder] = PeerReplica(
                new and Replica(new.holder), LEASE_SECONDS, now, joined_at
            )
            if was_dead or not (old and new):
                self.review()

    def _awaited(self):
        return [peer for peer in self._peers.values() if not peer.is_dead(self._read_at)]

    def _is_dead(self, name):
        if name == self._me:
            return False
        now = self._monotonic()
        return self._peers.setdefault(name, PeerReplica(None, LEASE_SECONDS, now, now)).is_dead(self._read_at)

    def _until_next_expiry(self):
        return min((peer.expires_at - self._monotonic() for peer in self._awaited()), default=LEASE_SECONDS)

    async def _read_directly(self):
        began = self._monotonic()
        await self.leases.relist()
        self._read_at = began

    async def _tend(self):
        while not self._leaving:
            await persist(self._replica.timeline, self._settle)
            await self._changed.take(
                min(self._until_next_expiry() + 0.001, 5) if self._in_good_standing else 5
            )
        self._parts_running -= 1

    async def _settle(self):
        if self._leaving or not self._in_good_standing:
            return
        if self._until_next_expiry() <= 0:
            await self._read_directly()
        self._terms = {queue: term for queue, term in self._terms.items() if self._is_valid(queue, term)}
        recorded = {entry.value.queue: entry for entry in self.leases.entries() if entry.value.queue}
        in_use = self._replica.loop.queues_in_use()
        peers = self._peers.values()
        live = eligible_replicas(Replica(self._me), peers, read_at=self._read_at, now=self._monotonic())
        moves = {OwnershipChange.ACQUIRE: {}, OwnershipChange.RELEASE: {}, None: {}}
        for queue in sorted(in_use | recorded.keys()):
            holder = recorded[queue].value.holder if queue in recorded else None
            move = next_ownership_change(
                me=self._me,
                rightful=desired_owner(queue, live),
                holder=holder,
                holder_dead=holder is not None and self._is_dead(holder),
                owned=self.epoch(queue) is not None,
                in_use=queue in in_use,
            )
            moves[move][queue] = recorded.get(queue)
        try:
            for entry in moves[OwnershipChange.RELEASE].values():
                await self._release(entry)
            if moves[OwnershipChange.ACQUIRE]:
                await self._acquire(moves[OwnershipChange.ACQUIRE])
        except ConflictError:
            await self._read_directly()
            self.review()

    async def _acquire(self, queues):
        def swap(queue, current, store):
            return store.swap(Kind.LEASE, str(queue), current and current.version, Lease(self._me, queue))

        standing_since = self._standing_since
        for queue, current in queues.items():
            won = await self._wire.write(partial(swap, queue, current))
            self.leases.put(won)
            self._terms[queue] = _Term(won.uid, won.version, standing_since)
        await self._replica.loop.refresh()
        for queue, before in queues.items():
            self._terms[queue].open = True
            self._replica.loop.take_up(queue)
            seized = before and before.value.holder != self._me
            self._replica.note(f"takes up {queue}", case="a queue is taken from the dead" if seized else None)

    async def _release(self, entry):
        queue = entry.value.queue
        if term := self._terms.get(queue):
            term.open = False
            await self._replica.loop.finish_starts(queue)
            del self._terms[queue]
        await self._wire.write(lambda store: store.delete(Kind.LEASE, entry.name, entry.version))
        self.leases.drop(entry.uid)
        self._replica.note(f"releases {queue}", case="a queue is handed over")
