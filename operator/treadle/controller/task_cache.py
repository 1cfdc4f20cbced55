"""Every Task and TaskType that this replica serves."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_status import OFFERED, Phase
from treadle.api.task_type import TaskType
from treadle.core.dependencies.graph import DependencyGraph
from treadle.core.dependencies.relations import TaskRelations
from treadle.core.task_types.policy import TaskTypeKey, ValidatedTaskType
from treadle.kube.cache import ObjectCache
from treadle.kube.client import KubeClient
from treadle.kube.resources import TASK_TYPES, TASKS, Body

_UNRELATED = TaskRelations()


class TaskCache:
    def __init__(
        self,
        client: KubeClient,
        settings: Settings,
        task_changed: Callable[[str], None],
        put_off: Callable[[str], None],
    ) -> None:
        self.tasks = ObjectCache(TASKS, Task.read, self._on_task)
        self.types = ObjectCache(TASK_TYPES, self._read_type, self._on_type)
        self.scopes: list[str | None] = [*dict.fromkeys(settings.namespaces)] or [None]
        self.forbidden_namespaces: set[str | None] = set()
        """The scopes that the API server does not let us read. What is cached of them is not acted on."""
        self.type_listeners: list[Callable[[TaskTypeKey], None]] = []
        """Told when a type, its counts or its workers change."""
        self.spec_listeners: list[Callable[[], None]] = []
        """Told when a type comes, goes or has its spec changed."""
        self._client = client
        self._settings = settings
        self._task_changed = task_changed
        self._put_off = put_off
        self._of_type: dict[TaskTypeKey, dict[str, None]] = {}
        self._counts: dict[TaskTypeKey, Counter[str]] = {}
        self._graphs: dict[str, DependencyGraph] = {}
        self._watched_to: dict[str, int] = {}

    def type_of(self, task: Task) -> ValidatedTaskType | None:
        return self.types.get_by_name(*_type_key(task))

    def relations_of(self, task: Task) -> TaskRelations:
        graph = self._graphs.get(task.metadata.namespace)
        return graph.relations(task) if graph else _UNRELATED

    def look_for_cycles(self) -> None:
        for graph in self._graphs.values():
            graph.find_cycles()

    def note_watched(self, namespace: str, version: int) -> None:
        self._watched_to[namespace] = max(version, self._watched_to.get(namespace, 0))

    def has_watched_past(self, task: Task) -> bool:
        """The answer to a write comes ahead of the watch, and so of Tasks that were made just before it."""
        return self._watched_to.get(task.metadata.namespace, 0) >= int(task.metadata.resource_version)

    def counts(self, task_type: TaskTypeKey) -> dict[str, int]:
        return dict(+self._counts.get(task_type, Counter()))

    def counted_types(self) -> Iterable[TaskTypeKey]:
        """Those that Tasks name, whether or not they exist."""
        return self._counts.keys()

    async def refresh(self, namespace: str) -> None:
        """Reads afresh what limits depend on. A Task that is stale in any other way fails its write."""
        await self.types.relist(self._client, namespace)
        # In this order, so that an offer which a worker takes meanwhile is in one listing or the other.
        for selector in (f"status.reason={OFFERED.reason}", f"status.phase={Phase.RUNNING}"):
            await self.tasks.put_listing(
                self._client.list(TASKS.path(namespace), {"fieldSelector": selector})
            )

    def _read_type(self, body: Body) -> ValidatedTaskType:
        source = TaskType.read(body)
        known = self.types.get(source.metadata.uid)
        if known and known.source.revision == source.revision:
            return replace(known, source=source)
        return ValidatedTaskType.of(source, self._settings)

    def _on_task(self, old: Task | None, new: Task | None) -> None:
        task = new or old
        assert task
        self._task_changed(task.metadata.uid)
        self._relate(task, old, new)
        if old and new and (_type_key(old), old.status.phase) == (_type_key(new), new.status.phase):
            return
        if new:
            self._of_type.setdefault(_type_key(new), {})[new.metadata.uid] = None
            self._count(new, +1)
        if old:
            self._count(old, -1)
            if not new or _type_key(new) != _type_key(old):
                self._leave_type(old)

    def _relate(self, task: Task, old: Task | None, new: Task | None) -> None:
        """Only a namespace with dependencies or batches has a graph."""
        namespace, tasks = task.metadata.namespace, self.tasks
        if namespace not in self._graphs and (task.spec.depends_on or task.spec.batch):
            self._graphs[namespace] = DependencyGraph(
                lambda: filter(None, map(tasks.get, tasks.uids(namespace))),
                partial(tasks.get_by_name, namespace),
                partial(self._named_task_changed, namespace),
            )
        if (graph := self._graphs.get(namespace)) is not None:
            graph.update(old, new)
            if not graph:
                del self._graphs[namespace]

    def _named_task_changed(self, namespace: str, name: str) -> None:
        if task := self.tasks.get_by_name(namespace, name):
            self._task_changed(task.metadata.uid)

    def _count(self, task: Task, change: int) -> None:
        self._counts.setdefault(_type_key(task), Counter())[task.status.phase.value] += change
        self.announce(_type_key(task))

    def _leave_type(self, task: Task) -> None:
        key = _type_key(task)
        del self._of_type[key][task.metadata.uid]
        if not self._of_type[key]:
            del self._of_type[key], self._counts[key]

    def _on_type(self, old: ValidatedTaskType | None, new: ValidatedTaskType | None) -> None:
        task_type = new or old
        assert task_type
        self.announce(task_type.key)
        if not (old and new and old.source.revision == new.source.revision):
            self.revisit_tasks(task_type.key)
            for listener in self.spec_listeners:
                listener()

    def revisit_tasks(self, task_type: TaskTypeKey) -> None:
        self.revisit(self._of_type.get(task_type, ()))

    def revisit(self, uids: Iterable[str]) -> None:
        """Finished Tasks can be many thousands, and seldom have anything to do, so they hold up no other."""
        for uid in uids:
            task = self.tasks.get(uid)
            (self._put_off if task and task.status.phase.finished else self._task_changed)(uid)

    def announce(self, task_type: TaskTypeKey) -> None:
        for listener in self.type_listeners:
            listener(task_type)


def _type_key(task: Task) -> TaskTypeKey:
    return TaskTypeKey(task.metadata.namespace, task.type_name() or "")
