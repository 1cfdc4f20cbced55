"""Caches the Tasks and TaskTypes that this replica serves, and enqueues the Tasks that a change affects."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from treadle.api.reasons import Reason
from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.api.task_type import TaskType
from treadle.controller.work_queue import WorkQueue
from treadle.core.dependencies.graph import DependencyGraph
from treadle.core.dependencies.relations import TaskRelations
from treadle.core.task_types.keys import TaskTypeKey
from treadle.core.task_types.validated_type import ValidatedTaskType
from treadle.kube.cache import ObjectCache
from treadle.kube.resources import TASK_TYPES, TASKS, Body
from treadle.kube.store import Store

_NO_RELATIONS = TaskRelations()


class TaskCache:
    def __init__(self, store: Store, settings: Settings, work_queue: WorkQueue) -> None:
        self.tasks = ObjectCache(store, TASKS, Task.read, self._on_task_changed)
        self.types = ObjectCache(store, TASK_TYPES, self._parse_type, self._on_type_changed)
        self.namespaces: list[str | None] = [*dict.fromkeys(settings.namespaces)] or [None]
        """The namespaces to watch. None means the whole cluster."""
        self.forbidden_namespaces: set[str | None] = set()
        """The namespaces that this replica may not read. Their cached objects are not acted on."""
        self.type_listeners: list[Callable[[TaskTypeKey], None]] = []
        """These are called when a TaskType, its Task counts or its workers change."""
        self.type_spec_listeners: list[Callable[[], None]] = []
        """These are called when a TaskType is created or deleted, or its spec changes."""
        self._settings = settings
        self._work_queue = work_queue
        self._uids_by_type: dict[TaskTypeKey, dict[str, None]] = {}
        self._phase_counts: dict[TaskTypeKey, Counter[str]] = {}
        self._graphs: dict[str, DependencyGraph] = {}

    def type_of(self, task: Task) -> ValidatedTaskType | None:
        return self.types.get_by_name(*_type_key(task))

    def relations_of(self, task: Task) -> TaskRelations:
        graph = self._graphs.get(task.metadata.namespace)
        return graph.relations_of(task) if graph else _NO_RELATIONS

    def phase_counts(self, key: TaskTypeKey) -> dict[str, int]:
        return dict(+self._phase_counts.get(key, Counter()))

    def referenced_types(self) -> Iterable[TaskTypeKey]:
        """Returns the TaskTypes that Tasks refer to, whether or not they exist."""
        return self._phase_counts.keys()

    def find_dependency_cycles(self) -> None:
        for graph in self._graphs.values():
            graph.find_cycles()

    def enqueue_tasks_of_type(self, key: TaskTypeKey) -> None:
        self.enqueue_tasks(self._uids_by_type.get(key, ()))

    def enqueue_tasks(self, uids: Iterable[str]) -> None:
        """Finished Tasks get low priority, because there can be thousands and they rarely need anything."""
        for uid in uids:
            finished = (task := self.tasks.get(uid)) and task.status.phase.finished
            (self._work_queue.add_low_priority if finished else self._work_queue.add)(uid)

    def notify_type_listeners(self, key: TaskTypeKey) -> None:
        for listener in self.type_listeners:
            listener(key)

    async def refresh_running_tasks(self, namespace: str) -> None:
        """Relists what limits depend on. If any other Task is stale, its next write fails with a conflict."""
        await self.types.relist(namespace, {})
        # In this order, an offer that a worker claims in the meantime is in at least one of the lists.
        for selector in (f"status.reason={Reason.OFFERED}", f"status.phase={Phase.RUNNING}"):
            await self.tasks.relist(namespace, {"fieldSelector": selector}, expected=())

    def _parse_type(self, body: Body) -> ValidatedTaskType:
        source = TaskType.read(body)
        cached = self.types.get(source.metadata.uid)
        if cached and cached.source.revision == source.revision:
            return replace(cached, source=source)
        return ValidatedTaskType.from_source(source, self._settings)

    def _on_type_changed(self, old: ValidatedTaskType | None, new: ValidatedTaskType | None) -> None:
        task_type = new or old
        assert task_type
        self.notify_type_listeners(task_type.key)
        if not (old and new and old.source.revision == new.source.revision):
            self.enqueue_tasks_of_type(task_type.key)
            for listener in self.type_spec_listeners:
                listener()

    def _on_task_changed(self, old: Task | None, new: Task | None) -> None:
        task = new or old
        assert task
        self._work_queue.add(task.metadata.uid)
        self._update_dependency_graph(task, old, new)
        if old and new and (_type_key(old), old.status.phase) == (_type_key(new), new.status.phase):
            return
        if new:
            self._uids_by_type.setdefault(_type_key(new), {})[new.metadata.uid] = None
            self._change_phase_count(new, +1)
        if old:
            self._change_phase_count(old, -1)
            if not new or _type_key(new) != _type_key(old):
                self._remove_from_type_index(old)

    def _update_dependency_graph(self, task: Task, old: Task | None, new: Task | None) -> None:
        """A namespace has a graph only while it has Tasks with dependencies or batches."""
        namespace, tasks = task.metadata.namespace, self.tasks
        if namespace not in self._graphs and (task.spec.depends_on or task.spec.batch):
            self._graphs[namespace] = DependencyGraph(
                lambda: filter(None, map(tasks.get, tasks.uids(namespace))),
                partial(tasks.get_by_name, namespace),
                partial(self._enqueue_by_name, namespace),
            )
        if (graph := self._graphs.get(namespace)) is not None:
            graph.update(old, new)
            if not graph:
                del self._graphs[namespace]

    def _enqueue_by_name(self, namespace: str, name: str) -> None:
        if task := self.tasks.get_by_name(namespace, name):
            self._work_queue.add(task.metadata.uid)

    def _change_phase_count(self, task: Task, change: int) -> None:
        self._phase_counts.setdefault(_type_key(task), Counter())[task.status.phase.value] += change
        self.notify_type_listeners(_type_key(task))

    def _remove_from_type_index(self, task: Task) -> None:
        key = _type_key(task)
        del self._uids_by_type[key][task.metadata.uid]
        if not self._uids_by_type[key]:
            del self._uids_by_type[key], self._phase_counts[key]


def _type_key(task: Task) -> TaskTypeKey:
    return TaskTypeKey(task.metadata.namespace, task.type_name() or "")
