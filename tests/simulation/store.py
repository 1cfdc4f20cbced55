"""Named values with versions and compare-and-swap, and a replica's cache of them."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from treadle.api.base import copy_with
from treadle.api.task_status import TaskStatus

NAMESPACE = "shop"


class Kind(Enum):
    TASK = auto()
    TYPE = auto()
    LEASE = auto()
    JOB = auto()
    WORKER = auto()


class RequestError(Exception):
    """It may have taken effect all the same."""


class ConflictError(RequestError):
    """The value is no longer as it was read."""


@dataclass(frozen=True, slots=True)
class Entry:
    name: str
    uid: str
    version: int
    value: object


class Store:
    def __init__(self):
        self.version = 0
        self.listeners = []
        """Told the kind, the old entry and the new one."""
        self.author = None
        """The replica whose request is being served."""
        self._entries = {kind: {} for kind in Kind}

    def get(self, kind, name):
        return self._entries[kind].get(name)

    def value(self, kind, name):
        entry = self.get(kind, name)
        return entry and entry.value

    def entries(self, kind):
        return list(self._entries[kind].values())

    def values(self, kind):
        return [entry.value for entry in self._entries[kind].values()]

    def put(self, kind, name, value):
        old = self.get(kind, name)
        self.version += 1
        uid = old.uid if old else f"{self.version:08}-{name}"
        new = self._entries[kind][name] = Entry(
            name, uid, self.version, _stamped(kind, value, uid, self.version)
        )
        self._tell(kind, old, new)
        return new

    def swap(self, kind, name, version, value):
        """A `version` of None makes a new entry."""
        self._expect(kind, name, version)
        return self.put(kind, name, value)

    def delete(self, kind, name, version=None):
        if old := self.get(kind, name):
            self._expect(kind, name, version or old.version)
            self.version += 1
            del self._entries[kind][name]
            self._tell(kind, old, None)

    def write_status(self, read, status):
        stored = self.value(Kind.TASK, read.metadata.name)
        if stored is None or not is_unchanged(stored.metadata, read.metadata):
            raise ConflictError(read.metadata.name)
        status = TaskStatus.model_validate(status.manifest())
        return self.put(Kind.TASK, read.metadata.name, replace(stored, status=status))

    def _expect(self, kind, name, version):
        entry = self.get(kind, name)
        if (entry and entry.version) != version:
            raise ConflictError(name)

    def _tell(self, kind, old, new):
        for listener in self.listeners:
            listener(kind, old, new)


def is_unchanged(stored, read):
    return (stored.uid, stored.resource_version) == (read.uid, read.resource_version)


def _stamped(kind, value, uid, version):
    if kind is Kind.TYPE:
        return replace(value, source=_stamped(Kind.TASK, value.source, uid, version))
    if kind is Kind.TASK:
        return replace(value, metadata=copy_with(value.metadata, uid=uid, resource_version=str(version)))
    return value


class Cache:
    """Like the operator's, it takes news in any order and never goes back."""

    def __init__(self, kind, wire, on_change):
        self._kind = kind
        self._wire = wire
        self._on_change = on_change
        self._by_uid = {}
        self._by_name = {}
        self._deleted = set()
        wire.caches[kind] = self

    def __iter__(self):
        return (entry.value for entry in self._by_name.values())

    def entries(self):
        return list(self._by_name.values())

    def entry(self, name):
        return self._by_name.get(name)

    def get(self, uid):
        entry = self._by_uid.get(uid)
        return entry and entry.value

    def get_by_name(self, _namespace, name):
        entry = self._by_name.get(name)
        return entry and entry.value

    def uids(self, _namespace):
        return list(self._by_uid)

    def is_unreadable(self, _uid):
        return False

    def put(self, entry):
        known = self._by_name.get(entry.name)
        if entry.uid in self._deleted or (known and known.version >= entry.version):
            if known and known.uid != entry.uid:
                self.drop(entry.uid)
            return
        if known and known.uid != entry.uid:
            self.drop(known.uid)
        old = self.get(entry.uid)
        self._by_uid[entry.uid] = self._by_name[entry.name] = entry
        self._on_change(old, entry.value)

    def drop(self, uid):
        self._deleted.add(uid)
        if entry := self._by_uid.pop(uid, None):
            del self._by_name[entry.name]
            self._on_change(entry.value, None)

    async def refresh(self, _client, _namespace, name):
        known = self.entry(name)
        if entry := await self._wire.read(lambda store: store.get(self._kind, name)):
            self.put(entry)
        elif known:
            self.drop(known.uid)

    async def put_listing(self, wanted):
        for entry in await self._wire.read(lambda store: store.entries(self._kind)):
            if wanted(entry.value):
                self.put(entry)

    async def relist(self):
        expected = list(self._by_uid)
        listed = await self._wire.read(lambda store: store.entries(self._kind))
        for entry in listed:
            self.put(entry)
        uids = {entry.uid for entry in listed}
        for uid in expected:
            if uid not in uids:
                self.drop(uid)
