"""The two sorts of Lease: a heartbeat for each replica, and a record of each queue's owner."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from treadle.api import names
from treadle.core.queues.ownership import Replica
from treadle.core.task_types.policy import QueueKey
from treadle.kube.cache import ObjectCache, StorageRewoundError
from treadle.kube.client import KubeClient, NotFoundError
from treadle.kube.resources import LEASES, Body

SELECTOR = {"labelSelector": names.LEASE_LABEL}


@dataclass(frozen=True, slots=True)
class Lease:
    name: str
    uid: str
    version: str
    holder: str
    seconds: int
    """How long the holder may be silent."""
    queue: QueueKey | None
    """None for a heartbeat."""
    namespaces: frozenset[str]
    cordoned: bool


def _read(body: Body) -> Lease:
    metadata = body["metadata"]
    notes = metadata.get("annotations", {})
    return Lease(
        name=metadata["name"],
        uid=metadata["uid"],
        version=metadata["resourceVersion"],
        holder=body["spec"].get("holderIdentity", ""),
        seconds=body["spec"].get("leaseDurationSeconds", 0),
        queue=QueueKey(*notes[names.QUEUE_ANNOTATION].split("/"))
        if names.QUEUE_ANNOTATION in notes
        else None,
        namespaces=frozenset(notes.get(names.SERVED_ANNOTATION, "").split()),
        cordoned=notes.get(names.CORDON_ANNOTATION, "false").lower() != "false",
    )


class LeaseClient:
    def __init__(self, client: KubeClient, namespace: str, me: Replica, seconds: int) -> None:
        self.namespace = namespace
        self.listeners: list[Callable[[Lease | None, Lease | None], None]] = []
        self.store = ObjectCache(LEASES, _read, self._changed, detect_rewinds=True)
        self._client = client
        self._me = me
        self._seconds = seconds

    def of_queue(self, queue: QueueKey) -> Lease | None:
        return self.store.get_by_name(self.namespace, _queue_lease_name(queue))

    def of_replica(self, replica: str) -> Lease | None:
        return self.store.get_by_name(self.namespace, replica)

    async def read_all(self) -> None:
        await self.store.relist(self._client, self.namespace, SELECTOR)

    async def beat(self, now: datetime, *, cordoned: bool) -> None:
        """Others remove a heartbeat that has long been silent, and a cordon must outlast that."""
        renewal, newest = {"renewTime": _micro_time(now)}, self.store.newest_version
        try:
            lease = self._keep(await self._client.patch(self._path(self._me.id), {"spec": renewal}))
        except NotFoundError:
            notes = {names.SERVED_ANNOTATION: " ".join(sorted(self._me.namespaces))}
            notes |= {names.CORDON_ANNOTATION: "true"} if cordoned else {}
            lease = await self._create(self._me.id, "replica", notes, renewal)
        if int(lease.version) < newest:
            raise StorageRewoundError(LEASES.plural, newest, int(lease.version))

    async def stop_beating(self) -> None:
        await self._client.delete(self._path(self._me.id))

    async def acquire(self, queue: QueueKey, current: Lease | None, now: datetime) -> Lease:
        """A compare-and-swap against `current`. Raises Conflict or NotFound if that is out of date."""
        taken = {"acquireTime": _micro_time(now)}
        if current is None:
            return await self._create(
                _queue_lease_name(queue), "queue", {names.QUEUE_ANNOTATION: str(queue)}, taken
            )
        swap = {"metadata": {"resourceVersion": current.version}, "spec": self._spec(taken)}
        return self._keep(await self._client.patch(self._path(current.name), swap))

    async def remove(self, lease: Lease) -> None:
        await self._client.delete(self._path(lease.name), uid=lease.uid, resourceVersion=lease.version)
        self.store.drop(lease.uid)

    async def _create(self, name: str, role: str, notes: dict[str, str], times: dict[str, str]) -> Lease:
        labels = {names.MANAGED_BY_LABEL: names.MANAGED_BY, names.LEASE_LABEL: role}
        metadata = {"name": name, "namespace": self.namespace, "labels": labels, "annotations": notes}
        return self._keep(
            await self._client.create(LEASES, {"metadata": metadata, "spec": self._spec(times)})
        )

    def _spec(self, times: dict[str, str]) -> Body:
        return {"holderIdentity": self._me.id, "leaseDurationSeconds": self._seconds, **times}

    def _keep(self, body: Body) -> Lease:
        self.store.put(body)
        return _read(body)

    def _path(self, name: str) -> str:
        return LEASES.path(self.namespace, name)

    def _changed(self, old: Lease | None, new: Lease | None) -> None:
        for listener in self.listeners:
            listener(old, new)


def _queue_lease_name(queue: QueueKey) -> str:
    return f"queue.{queue.namespace}.{queue.name}"


def _micro_time(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
