"""Which replica should own a queue, and what this one should do about it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import Enum, auto

from treadle.api.names import short_hash
from treadle.core.task_types.policy import QueueKey


@dataclass(frozen=True, slots=True)
class Replica:
    id: str
    namespaces: frozenset[str] = frozenset()
    """Those that it serves. Empty means all."""
    cordoned: bool = False

    def serves(self, queue: QueueKey) -> bool:
        return not self.cordoned and (not self.namespaces or queue.namespace in self.namespaces)


@dataclass(slots=True)
class PeerReplica:
    """Another replica as this one has seen it, by this one's monotonic clock."""

    replica: Replica | None
    """None if it has no heartbeat."""
    seconds: int
    changed_at: float
    joined_at: float

    @property
    def expires_at(self) -> float:
        return self.changed_at + self.seconds

    def is_dead(self, read_at: float) -> bool:
        """`read_at` is when the heartbeats were last read directly: silence on a watch proves nothing."""
        return read_at >= self.expires_at


class OwnershipChange(Enum):
    ACQUIRE = auto()
    RELEASE = auto()


def eligible_replicas(
    me: Replica, peers: Collection[PeerReplica], *, read_at: float, now: float
) -> list[Replica]:
    """The live, less those that joined after a death and are still waiting to be sure of it."""
    dead = [peer for peer in peers if peer.replica and peer.is_dead(read_at)]

    def is_unaware(peer: PeerReplica) -> bool:
        return any(peer.joined_at > max(each.changed_at, now - each.seconds) for each in dead)

    able = (peer.replica for peer in peers if not (peer.is_dead(read_at) or is_unaware(peer)))
    return [me, *filter(None, able)]


def desired_owner(queue: QueueKey, live: Iterable[Replica]) -> str | None:
    """Rendezvous hashing: a replica that comes or goes moves only its own queues."""
    serving = (replica.id for replica in live if replica.serves(queue))
    return max(serving, key=lambda replica: short_hash(replica, *queue, length=16), default=None)


def next_ownership_change(
    *, me: str, rightful: str | None, holder: str | None, holder_dead: bool, owned: bool, in_use: bool
) -> OwnershipChange | None:
    """`holder` is what the queue's Lease says, if it has one.

    `owned` is whether this replica is acting on that, which it stops doing if its heartbeat lapses.
    """
    if holder not in (None, me) and not holder_dead:
        return None
    if rightful == me and in_use:
        return None if owned and holder == me else OwnershipChange.ACQUIRE
    return OwnershipChange.RELEASE if holder is not None and me in (holder, rightful) else None
