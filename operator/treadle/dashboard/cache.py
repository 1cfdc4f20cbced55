"""Keeps the Tasks, the TaskTypes and the operator's settings in memory for the views to read."""

import asyncio

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_type import TaskType
from treadle.client.operator_settings import OperatorSettingsError, fetch_operator_settings
from treadle.dashboard.graph import TaskGraphView
from treadle.dashboard.rows import TaskRow
from treadle.kube.cache import ObjectCache
from treadle.kube.client import KubeClient, KubeError
from treadle.kube.informer import Informer
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.kube.store import KubernetesStore

_WATCH_SECONDS = 30
_SETTINGS_POLL_SECONDS = 30


class DashboardCache:
    """The cluster state that the dashboard shows. A `namespace` of None means all namespaces."""

    def __init__(self, kube: KubeClient, namespace: str | None, lease_namespace: str) -> None:
        self.kube = kube
        self.namespace = namespace
        self.lease_namespace = lease_namespace
        store = KubernetesStore(kube)
        self.tasks = ObjectCache(store, TASKS, lambda body: TaskRow(Task.read(body)), self._on_task_change)
        self.types = ObjectCache(store, TASK_TYPES, TaskType.read, lambda *_: None)
        self.task_informer = Informer(self.tasks, namespace, {}, _WATCH_SECONDS)
        self.type_informer = Informer(self.types, namespace, {}, _WATCH_SECONDS)
        self.settings: Settings | None = None
        self.settings_error: str | None = None
        self._graph: TaskGraphView | None = None

    async def run(self) -> None:
        """Keeps the cache up to date until it is cancelled."""
        async with asyncio.TaskGroup() as group:
            for coroutine in (self.task_informer.run(), self.type_informer.run(), self._poll_settings()):
                group.create_task(coroutine)

    def get_graph(self) -> TaskGraphView:
        if self._graph is None:
            self._graph = TaskGraphView(self.tasks)
        return self._graph

    def _on_task_change(self, old: TaskRow | None, new: TaskRow | None) -> None:
        """Discards the graph, unless the change cannot affect its edges."""
        if self._graph and old and new and _fields_affecting_edges(old) == _fields_affecting_edges(new):
            self._graph.update_node(new)
        else:
            self._graph = None

    async def _poll_settings(self) -> None:
        while True:
            try:
                self.settings = await fetch_operator_settings(self.kube, self.lease_namespace)
                self.settings_error = None
            except (KubeError, OperatorSettingsError) as error:
                self.settings, self.settings_error = None, str(error)
            await asyncio.sleep(_SETTINGS_POLL_SECONDS)


def _fields_affecting_edges(row: TaskRow) -> object:
    return row.task.labels, row.task.spec.depends_on, row.task.spec.triggers
