"""Reads the objects that `treadle describe` shows along with a Task."""

from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.api.task_type import TaskType
from treadle.core.dependencies.prerequisites import needs_related_tasks
from treadle.kube.client import ApiError, KubeClient
from treadle.kube.resources import EVENTS, TASK_TYPES, TASKS, Body


@dataclass(frozen=True, slots=True)
class RelatedObjects:
    tasks_by_name: dict[str, Task] = field(default_factory=dict)
    """The Tasks in the same namespace. They are read only if the Task may be waiting for some of them."""
    task_type: TaskType | None = None
    """Read only for a Pending Task, because the type's status names the limit that holds the Task back."""
    events: list[Body] | None = None
    """None if the user is not allowed to read Events."""


class RelatedObjectReader:
    """Lists each namespace at most once, however many Tasks are described."""

    def __init__(self, kube: KubeClient) -> None:
        self._kube = kube
        self._tasks_by_namespace: dict[str, dict[str, Task]] = {}

    async def read_for(self, task: Task) -> RelatedObjects:
        tasks = await self._read_tasks(task.metadata.namespace) if needs_related_tasks(task) else {}
        return RelatedObjects(tasks, await self._read_task_type(task), await self._read_events(task))

    async def _read_tasks(self, namespace: str) -> dict[str, Task]:
        if namespace not in self._tasks_by_namespace:
            tasks = [Task.read(body) async for body in self._kube.list(TASKS.path(namespace))]
            self._tasks_by_namespace[namespace] = {task.metadata.name: task for task in tasks}
        return self._tasks_by_namespace[namespace]

    async def _read_task_type(self, task: Task) -> TaskType | None:
        if task.status.phase is Phase.PENDING and (name := task.type_name()):
            with suppress(ApiError):
                return TaskType.read(await self._kube.get(TASK_TYPES.path(task.metadata.namespace, name)))
        return None

    async def _read_events(self, task: Task) -> list[Body] | None:
        query = {"fieldSelector": f"involvedObject.uid={task.metadata.uid}"}
        try:
            return [body async for body in self._kube.list(EVENTS.path(task.metadata.namespace), query)]
        except ApiError as error:
            if error.status != HTTPStatus.FORBIDDEN:
                raise
            return None
