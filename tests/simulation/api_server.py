"""The simulated API server: a `MemoryStore` that tells the simulation about every write."""

from collections import defaultdict
from dataclasses import dataclass

from tests.simulation.timeline import Process, to_datetime
from treadle.api.base import ObjectMeta, PassthroughModel
from treadle.api.task import Task
from treadle.kube.memory_store import MemoryStore
from treadle.kube.resources import PODS, TASKS, Resource

NAMESPACE = "shop"
OPERATOR_NAMESPACE = "treadle-system"

# This is short enough for a stalled watch to expire.
_HISTORY_LENGTH = 25


@dataclass(frozen=True)
class Write:
    """A write that succeeded. If it changed nothing, `old` and `new` are equal."""

    method: str
    resource: Resource
    name: str
    old: dict | None
    new: dict | None
    replica: Process | None
    """The replica that sent the write. It is None for users, nodes and external workers."""
    old_task: Task | None = None
    new_task: Task | None = None


def run_to_completion(coroutine):
    """Returns the result of a coroutine that never waits, as those of `MemoryStore` do not."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    raise AssertionError(f"{coroutine} waited")


class ApiServer(Process):
    """Its methods take effect at once. Replicas and external workers call them through a `FaultyStore`."""

    def __init__(self, timeline):
        super().__init__(timeline, "api-server")
        self.store = MemoryStore(lambda: to_datetime(timeline.now), history_length=_HISTORY_LENGTH)
        self.listeners = []
        """Each is called with every `Write`."""
        self.objects = defaultdict(dict)
        """The stored bodies, by resource and name."""
        self.tasks = {}
        """The stored Tasks, parsed, by name."""
        self.changes = 0

    def get(self, resource, namespace, name):
        return run_to_completion(self.store.get(resource, namespace, name))

    def list(self, resource, namespace, selectors, **options):
        async def read_page():
            listing = self.store.list(resource, namespace, selectors, **options)
            items = [body async for body in listing]
            return {"metadata": {"resourceVersion": listing.version}, "items": items}

        return run_to_completion(read_page())

    def create(self, resource, body, *, replica=None):
        new = run_to_completion(self.store.create(resource, body))
        return self._publish("create", resource, new["metadata"]["name"], new, replica)

    def patch(self, resource, namespace, name, changes, *, replica=None):
        new = run_to_completion(self.store.patch(resource, namespace, name, changes))
        return self._publish("patch", resource, name, new, replica)

    def replace_status(self, resource, read_as, status, *, replica=None):
        new = run_to_completion(self.store.replace_status(resource, read_as, status))
        return self._publish("replace_status", resource, read_as.name, new, replica)

    def delete(self, resource, namespace, name, *, replica=None, **options):
        if response := run_to_completion(self.store.delete(resource, namespace, name, **options)):
            remaining = self.list(resource, namespace, {"fieldSelector": f"metadata.name={name}"})["items"]
            self._publish("delete", resource, name, remaining[0] if remaining else None, replica)
        return response

    def update_pod_status(self, name, **changes):
        pod = self.objects[PODS][name]
        status = PassthroughModel(**pod["status"] | changes)
        self.replace_status(PODS, ObjectMeta.model_validate(pod["metadata"]), status)

    def _publish(self, method, resource, name, new, replica):
        old = _replace_entry(self.objects[resource], name, new)
        old_task = new_task = None
        if resource == TASKS:
            new_task = new and Task.read(new)
            old_task = _replace_entry(self.tasks, name, new_task)
        self.changes += old != new
        write = Write(method, resource, name, old, new, replica, old_task, new_task)
        for listener in self.listeners:
            listener(write)
        return new


def _replace_entry(entries, name, value):
    """Returns the previous value. A value of None removes the entry."""
    previous = entries.get(name)
    if value is None:
        del entries[name]
    else:
        entries[name] = value
    return previous
