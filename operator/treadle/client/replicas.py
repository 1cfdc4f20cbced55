"""Lists and cordons the operator's replicas, using their Leases.

Each replica renews one heartbeat Lease, and holds one more Lease for each queue that it owns.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

from treadle.api import names
from treadle.client.errors import InvalidError
from treadle.kube.client import KubeClient
from treadle.kube.resources import LEASES, Body

DEFAULT_LEASE_NAMESPACE = "treadle-system"


@dataclass(frozen=True, slots=True)
class ReplicaStatus:
    """What the Leases show about one replica of the operator."""

    name: str
    queues: tuple[str, ...]
    """The queues that the replica owns, each as namespace/name."""
    namespaces: tuple[str, ...] = ()
    """The namespaces that the replica serves. Empty means all of them."""
    cordoned: bool = False
    started_at: datetime | None = None
    renewed_at: datetime | None = None
    """The last heartbeat, by the API server's clock. None if only queue Leases still name the replica."""
    lease_duration: timedelta = timedelta(0)

    def is_live(self, now: datetime) -> bool:
        return self.renewed_at is not None and now - self.renewed_at <= self.lease_duration


async def list_replicas(kube: KubeClient, namespace: str = DEFAULT_LEASE_NAMESPACE) -> list[ReplicaStatus]:
    leases = kube.list(LEASES.path(namespace), {"labelSelector": names.LEASE_LABEL})
    return replicas_from_leases([lease async for lease in leases])


def replicas_from_leases(leases: Iterable[Body]) -> list[ReplicaStatus]:
    """Returns the replicas that hold the Leases, sorted by name."""
    queues, heartbeats = defaultdict(list), {}
    for lease in leases:
        holder = lease["spec"].get("holderIdentity", "")
        if queue := lease["metadata"].get("annotations", {}).get(names.QUEUE_ANNOTATION):
            queues[holder].append(queue)
        else:
            heartbeats[holder] = lease
    holders = sorted(queues.keys() | heartbeats.keys())
    return [_to_replica_status(name, tuple(sorted(queues[name])), heartbeats.get(name)) for name in holders]


def _to_replica_status(name: str, queues: tuple[str, ...], heartbeat: Body | None) -> ReplicaStatus:
    if heartbeat is None:
        return ReplicaStatus(name, queues)
    metadata, spec = heartbeat["metadata"], heartbeat["spec"]
    annotations = metadata.get("annotations", {})
    return ReplicaStatus(
        name,
        queues,
        namespaces=tuple(annotations.get(names.NAMESPACES_ANNOTATION, "").split()),
        cordoned=annotations.get(names.CORDON_ANNOTATION, "false").lower() != "false",
        started_at=datetime.fromisoformat(metadata["creationTimestamp"]),
        renewed_at=datetime.fromisoformat(spec["renewTime"]) if "renewTime" in spec else None,
        lease_duration=timedelta(seconds=spec.get("leaseDurationSeconds", 0)),
    )


async def request_cordon(kube: KubeClient, name: str, namespace: str = DEFAULT_LEASE_NAMESPACE) -> None:
    """Makes the replica hand over its queues, and take none until it is uncordoned or restarted."""
    await _set_cordon_annotation(kube, name, namespace, "true")


async def request_uncordon(kube: KubeClient, name: str, namespace: str = DEFAULT_LEASE_NAMESPACE) -> None:
    """Lets a cordoned replica own queues again."""
    await _set_cordon_annotation(kube, name, namespace, None)


async def _set_cordon_annotation(kube: KubeClient, name: str, namespace: str, value: str | None) -> None:
    known = [replica.name for replica in await list_replicas(kube, namespace) if replica.started_at]
    if name not in known:
        advice = f"The replicas are {', '.join(known)}." if known else "The namespace has no replicas."
        raise InvalidError(f"There is no replica {name} in namespace {namespace}. {advice}")
    patch = {"metadata": {"annotations": {names.CORDON_ANNOTATION: value}}}
    await kube.patch(LEASES.path(namespace, name), patch)
