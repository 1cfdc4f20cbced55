"""The operator's replicas and their queues, as their Leases show them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

from treadle.api import names
from treadle.client.errors import InvalidError
from treadle.kube.client import KubeClient
from treadle.kube.resources import LEASES, Body

DEFAULT_LEASE_NAMESPACE = "treadle-system"

_OURS = {"labelSelector": names.LEASE_LABEL}


@dataclass(frozen=True, slots=True)
class ReplicaStatus:
    name: str
    queues: tuple[str, ...]
    """Each as namespace/name."""
    namespaces: tuple[str, ...] = ()
    """Those that it serves. Empty means all."""
    cordoned: bool = False
    started_at: datetime | None = None
    renewed_at: datetime | None = None
    """By the API server's clock. None for one whose heartbeat is gone, though queues still name it."""
    lease_duration: timedelta = timedelta(0)

    def is_live(self, now: datetime) -> bool:
        return self.renewed_at is not None and now - self.renewed_at <= self.lease_duration


async def list_replicas(kube: KubeClient, namespace: str = DEFAULT_LEASE_NAMESPACE) -> list[ReplicaStatus]:
    return replicas_in([body async for body in kube.list(LEASES.path(namespace), _OURS)])


def replicas_in(leases: Iterable[Body]) -> list[ReplicaStatus]:
    """Sorted by name."""
    queues, heartbeats = defaultdict(list), {}
    for body in leases:
        holder = body["spec"].get("holderIdentity", "")
        if queue := body["metadata"].get("annotations", {}).get(names.QUEUE_ANNOTATION):
            queues[holder].append(queue)
        else:
            heartbeats[holder] = body
    return [
        _replica(name, tuple(sorted(queues[name])), heartbeats.get(name))
        for name in sorted(queues.keys() | heartbeats.keys())
    ]


def _replica(name: str, queues: tuple[str, ...], heartbeat: Body | None) -> ReplicaStatus:
    if heartbeat is None:
        return ReplicaStatus(name, queues)
    about, spec = heartbeat["metadata"], heartbeat["spec"]
    notes = about.get("annotations", {})
    return ReplicaStatus(
        name,
        queues,
        namespaces=tuple(notes.get(names.SERVED_ANNOTATION, "").split()),
        cordoned=notes.get(names.CORDON_ANNOTATION, "false").lower() != "false",
        started_at=datetime.fromisoformat(about["creationTimestamp"]),
        renewed_at=datetime.fromisoformat(spec["renewTime"]) if "renewTime" in spec else None,
        lease_duration=timedelta(seconds=spec.get("leaseDurationSeconds", 0)),
    )


async def cordon(kube: KubeClient, name: str, namespace: str = DEFAULT_LEASE_NAMESPACE) -> None:
    """The replica hands its queues to the others, and takes none until it is uncordoned or restarted."""
    await _mark(kube, name, namespace, "true")


async def uncordon(kube: KubeClient, name: str, namespace: str = DEFAULT_LEASE_NAMESPACE) -> None:
    await _mark(kube, name, namespace, None)


async def _mark(kube: KubeClient, name: str, namespace: str, value: str | None) -> None:
    known = [replica.name for replica in await list_replicas(kube, namespace) if replica.started_at]
    if name not in known:
        others = f"Those there are {', '.join(known)}." if known else "It has none."
        raise InvalidError(f"There is no replica {name} in namespace {namespace}. {others}")
    await kube.patch(
        LEASES.path(namespace, name), {"metadata": {"annotations": {names.CORDON_ANNOTATION: value}}}
    )
