"""A cache of one kind of object that never goes back in time.

Watches, listings and the answers to our own writes all feed it, in any order.
"""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from treadle.kube.client import KubeClient, Listing, NotFoundError
from treadle.kube.resources import Body, Resource

log = logging.getLogger(__name__)

T = TypeVar("T")

# Longer than any answer or event can be on its way.
_REMEMBER_DELETED_FOR = 600


class StorageRewoundError(Exception):
    """The cluster's storage has gone back in time, as after a restore. No cache can be trusted."""

    def __init__(self, what: str, known: int, found: int) -> None:
        super().__init__(f"{what} went back from version {known} to {found}, as after a restore of etcd")


@dataclass(frozen=True, slots=True)
class _Entry(Generic[T]):
    name: str
    namespace: str
    version: int
    value: T | None


class ObjectCache(Generic[T]):
    def __init__(
        self,
        resource: Resource,
        read: Callable[[Body], T | None],
        on_change: Callable[[T | None, T | None], None],
        *,
        forgets: bool = False,
        detect_rewinds: bool = False,
    ) -> None:
        """`read` keeps what is needed of an object, or None to ignore it. `on_change` takes old and new.

        A store for a selector that objects leave and join again `forgets` what has gone. One that
        `minds_rewinds` checks each listing for them.
        """
        self._forgets = forgets
        self._minds_rewinds = detect_rewinds
        self.resource = resource
        self.newest_version = 0
        self._read = read
        self._on_change = on_change
        self._entries: dict[str, _Entry[T]] = {}
        self._uids: dict[str, dict[str, str]] = {}
        self._deleted: OrderedDict[str, float] = OrderedDict()

    def __iter__(self) -> Iterator[T]:
        return (entry.value for entry in self._entries.values() if entry.value is not None)

    def get(self, uid: str) -> T | None:
        entry = self._entries.get(uid)
        return entry.value if entry else None

    def get_by_name(self, namespace: str, name: str) -> T | None:
        return self.get(self._uid_of(namespace, name) or "")

    def is_unreadable(self, uid: str) -> bool:
        return uid in self._entries and self._entries[uid].value is None

    def has_seen(self, uid: str, version: int) -> bool:
        return uid in self._deleted or (uid in self._entries and self._entries[uid].version >= version)

    def check_for_rewind(self, listed: Body, listed_at: int) -> None:
        """A listing shows every change made before it. This holds even if a restore raised the revision."""
        about = listed["metadata"]
        entry, version = self._entries.get(about["uid"]), int(about["resourceVersion"])
        if entry and version < entry.version <= listed_at:
            raise StorageRewoundError(f"{self.resource.kind} {entry.name}", entry.version, version)

    def put(self, body: Body) -> None:
        metadata = body["metadata"]
        uid, version = metadata["uid"], int(metadata["resourceVersion"])
        namespace, name = metadata["namespace"], metadata["name"]
        if self.has_seen(uid, version):
            return
        if (namesake := self._uid_of(namespace, name)) and namesake != uid:
            if self._entries[namesake].version > version:
                self.drop(uid)
                return
            self.drop(namesake)
        old, new = self.get(uid), self._read_safely(body)
        self._entries[uid] = _Entry(name, namespace, version, new)
        self._uids.setdefault(namespace, {})[name] = uid
        self.newest_version = max(self.newest_version, version)
        if old is not None or new is not None:
            self._on_change(old, new)

    def drop(self, uid: str) -> None:
        now = time.monotonic()
        if not self._forgets:
            self._deleted.setdefault(uid, now)
        while self._deleted and next(iter(self._deleted.values())) < now - _REMEMBER_DELETED_FOR:
            self._deleted.popitem(last=False)
        if entry := self._entries.pop(uid, None):
            del self._uids[entry.namespace][entry.name]
            if not self._uids[entry.namespace]:
                del self._uids[entry.namespace]
            if entry.value is not None:
                self._on_change(entry.value, None)

    def uids(self, namespace: str | None) -> list[str]:
        return list(self._uids.get(namespace, {}).values() if namespace else self._entries)

    def drop_unlisted(self, expected: Iterable[str], listed: set[str], version: int) -> None:
        """Drops what a listing at `version` should have shown and did not."""
        for uid in expected:
            if uid not in listed and (entry := self._entries.get(uid)) and entry.version <= version:
                self.drop(uid)

    async def put_listing(self, listing: Listing, expected: Iterable[str] = ()) -> None:
        listed = set()
        async for body in listing:
            if self._minds_rewinds:
                self.check_for_rewind(body, listing.version)
            self.put(body)
            listed.add(body["metadata"]["uid"])
        self.drop_unlisted(expected, listed, listing.version)

    async def relist(
        self, client: KubeClient, namespace: str | None, selector: Mapping[str, str] | None = None
    ) -> int:
        """Reads directly all that the store should hold of a namespace. Returns the listing's version."""
        listing = client.list(self.resource.path(namespace), selector)
        await self.put_listing(listing, expected=self.uids(namespace))
        return listing.version

    async def refresh(self, client: KubeClient, namespace: str, name: str) -> None:
        """Reads one object directly."""
        known = self._uid_of(namespace, name)
        try:
            self.put(await client.get(self.resource.path(namespace, name)))
        except NotFoundError:
            if known:
                self.drop(known)

    def _uid_of(self, namespace: str, name: str) -> str | None:
        return self._uids.get(namespace, {}).get(name)

    def _read_safely(self, body: Body) -> T | None:
        try:
            return self._read(body)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            where = {"namespace": body["metadata"]["namespace"], "object": body["metadata"]["name"]}
            log.error("Ignoring a %s that cannot be read: %s", self.resource.kind, error, extra=where)
            return None
