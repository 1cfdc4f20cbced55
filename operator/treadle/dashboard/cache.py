"""What the page is drawn from: Tasks and TaskTypes, kept current by one watch each."""

import asyncio

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_type import TaskType
from treadle.client.installation import SettingsError, read_settings
from treadle.dashboard.graph import Graph
from treadle.dashboard.rows import Row
from treadle.kube.cache import ObjectCache
from treadle.kube.client import KubeClient, KubeError
from treadle.kube.informer import Informer
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.kube.store import KubernetesStore

_WATCH_SECONDS = 30
_SETTINGS_SECONDS = 30


class Cache:
    def __init__(self, kube: KubeClient, namespace: str | None, lease_namespace: str) -> None:
        """No `namespace` means all."""
        self.kube = kube
        self.namespace = namespace
        self.lease_namespace = lease_namespace
        store = KubernetesStore(kube)
        self.tasks = ObjectCache(store, TASKS, lambda body: Row.of(Task.read(body)), self._task_changed)
        self.types = ObjectCache(store, TASK_TYPES, TaskType.read, lambda *_: None)
        self.task_watch = Informer(self.tasks, namespace, {}, _WATCH_SECONDS)
        self.type_watch = Informer(self.types, namespace, {}, _WATCH_SECONDS)
        self.settings: Settings | None = None
        self.why_no_settings: str | None = None
        self._graph: Graph | None = None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for work in (self.task_watch.run(), self.type_watch.run(), self._follow_settings()):
                group.create_task(work)

    def graph(self) -> Graph:
        if self._graph is None:
            self._graph = Graph(self.tasks)
        return self._graph

    def _task_changed(self, old: Row | None, new: Row | None) -> None:
        if self._graph and old and new and _links(old.task) == _links(new.task):
            self._graph.update(new)
        else:
            self._graph = None

    async def _follow_settings(self) -> None:
        while True:
            try:
                self.settings = await read_settings(self.kube, self.lease_namespace)
                self.why_no_settings = None
            except (KubeError, SettingsError) as error:
                self.settings, self.why_no_settings = None, str(error)
            await asyncio.sleep(_SETTINGS_SECONDS)


def _links(task: Task) -> object:
    return task.labels, task.spec.depends_on, task.spec.triggers
