"""Reads what a description needs besides the Task itself."""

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
class Surroundings:
    neighbours: dict[str, Task] = field(default_factory=dict)
    task_type: TaskType | None = None
    """Only for a Task that waits for capacity, since the type's status says which limit holds it back."""
    events: list[Body] | None = None
    """None for a user who may not read them."""


class Surveyor:
    def __init__(self, kube: KubeClient) -> None:
        self._kube = kube
        self._namespaces: dict[str, dict[str, Task]] = {}

    async def around(self, task: Task) -> Surroundings:
        neighbours = await self._tasks_in(task.metadata.namespace) if needs_related_tasks(task) else {}
        return Surroundings(neighbours, await self._type_of(task), await self._events_of(task))

    async def _tasks_in(self, namespace: str) -> dict[str, Task]:
        if namespace not in self._namespaces:
            listing = self._kube.list(TASKS.path(namespace))
            self._namespaces[namespace] = {
                body["metadata"]["name"]: Task.read(body) async for body in listing
            }
        return self._namespaces[namespace]

    async def _type_of(self, task: Task) -> TaskType | None:
        if task.status.phase is Phase.PENDING and (name := task.type_name()):
            with suppress(ApiError):
                return TaskType.read(await self._kube.get(TASK_TYPES.path(task.metadata.namespace, name)))
        return None

    async def _events_of(self, task: Task) -> list[Body] | None:
        about = {"fieldSelector": f"involvedObject.uid={task.metadata.uid}"}
        try:
            return [body async for body in self._kube.list(EVENTS.path(task.metadata.namespace), about)]
        except ApiError as error:
            if error.status != HTTPStatus.FORBIDDEN:
                raise
            return None
