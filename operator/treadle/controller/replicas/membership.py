"""This replica's heartbeat, and its view of which others are alive.

Every span here is measured on this machine's monotonic clock. No timestamp in a Lease is read.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from treadle.core.queues.ownership import PeerReplica, Replica, eligible_replicas
from treadle.kube.client import KubeError
from treadle.kube.leases import Lease, LeaseClient

log = logging.getLogger(__name__)

# As shares of the Lease's duration. The last third is the margin between our stopping and a takeover.
_RENEW_EVERY = 1 / 5
_GOOD_FOR = 2 / 3


class Membership:
    def __init__(self, leases: LeaseClient, me: Replica, seconds: int, now: Callable[[], datetime]) -> None:
        self.me = me
        self.changed = asyncio.Event()
        self.standing_since = 0.0
        """When the present unbroken run of heartbeats began. What was owned before it must be won again."""
        self.reconnected_at: datetime | None = None
        """The same by the API server's clock, unless that was the first."""
        self._leases = leases
        self._seconds = seconds
        self._now = now
        self._good_until = 0.0
        self._read_at = 0.0
        self._peers: dict[str, PeerReplica] = {}
        leases.listeners.append(self._on_lease)

    @property
    def in_good_standing(self) -> bool:
        return time.monotonic() < self._good_until

    def candidates(self) -> list[Replica]:
        return eligible_replicas(self.me, self._peers.values(), read_at=self._read_at, now=time.monotonic())

    def is_dead(self, holder: Lease) -> bool:
        """Whether a queue's holder is dead. One with no heartbeat gets as long to show it as any other."""
        if holder.holder == self.me.id:
            return False
        now = time.monotonic()
        return self._expired(
            self._peers.setdefault(holder.holder, PeerReplica(None, holder.seconds, now, now))
        )

    def until_next_expiry(self) -> float:
        pending = (peer.expires_at for peer in self._peers.values() if not self._expired(peer))
        return min(pending, default=float("inf")) - time.monotonic()

    async def read_directly(self) -> None:
        """A replica is dead only by what this read shows."""
        began = time.monotonic()
        await self._leases.read_all()
        self._read_at = began

    async def bury(self, holders: set[str]) -> None:
        """Removes the heartbeats of the long dead. Doing so at once would restart the others' wait."""
        for name, peer in list(self._peers.items()):
            if (
                self._expired(peer)
                and name not in holders
                and time.monotonic() > peer.expires_at + peer.seconds
            ):
                if heartbeat := self._leases.of_replica(name):
                    await self._leases.remove(heartbeat)
                self._peers.pop(name, None)

    async def beat(self) -> None:
        while True:
            sent = time.monotonic()
            try:
                await self._leases.beat(self._now(), cordoned=self.me.cordoned)
            except KubeError as error:
                log.warning("Could not renew the heartbeat: %s", error)
                await asyncio.sleep(min(0.5, self._seconds * _RENEW_EVERY))
                continue
            if not self.in_good_standing:
                self._begin_standing()
            self._good_until = sent + self._seconds * _GOOD_FOR
            await asyncio.sleep(sent + self._seconds * _RENEW_EVERY - time.monotonic())

    def _begin_standing(self) -> None:
        self.standing_since = time.monotonic()
        self.changed.set()
        if self._good_until:
            # What kept us from the API server may have kept the others too, so they get their time afresh.
            log.warning("The heartbeat had lapsed; claiming queues afresh")
            self.reconnected_at = self._now()
            for peer in self._peers.values():
                if not self._expired(peer):
                    peer.changed_at = self.standing_since

    def _expired(self, peer: PeerReplica) -> bool:
        return peer.is_dead(self._read_at)

    def _on_lease(self, old: Lease | None, new: Lease | None) -> None:
        lease = new or old
        assert lease
        if lease.queue:
            self.changed.set()
        elif lease.holder == self.me.id:
            if new and new.cordoned != self.me.cordoned:
                log.info("Cordoned" if new.cordoned else "No longer cordoned")
                self.me = replace(self.me, cordoned=new.cordoned)
                self.changed.set()
        else:
            known = self._peers.get(lease.holder)
            was_dead = known is not None and self._expired(known)
            if known and was_dead and new is None:
                known.replica = None
                return
            now = time.monotonic()
            joined_at = known.joined_at if known and not was_dead else now
            replica = Replica(new.holder, new.namespaces, new.cordoned) if new else None
            self._peers[lease.holder] = PeerReplica(replica, lease.seconds, now, joined_at)
            if was_dead or not (old and new) or old.cordoned != new.cordoned:
                self.changed.set()
