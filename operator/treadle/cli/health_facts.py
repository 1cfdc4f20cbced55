"""Reads what the health report needs, with whatever rights the user has."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from datetime import timedelta
from http import HTTPStatus
from typing import TypeVar

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_type import TaskType
from treadle.cli.common import Cluster
from treadle.client.connection import connect
from treadle.client.installation import SettingsError, read_settings
from treadle.client.replicas import list_replicas
from treadle.core.health.inputs import HealthInputs, ObservedReplica
from treadle.core.queues.ownership import Replica
from treadle.kube.client import ApiError, KubeClient
from treadle.kube.clock import ServerClock
from treadle.kube.resources import TASK_TYPES, TASKS, Body, Resource

T = TypeVar("T")

_WITHOUT_SETTINGS = "So capacities and pauses are unknown, and default costs are assumed."


async def read_facts(cluster: Cluster, home: str, window: timedelta, *, everywhere: bool) -> HealthInputs:
    """`home` is the operator's namespace."""
    clock, source = ServerClock(), (cluster.kubeconfig, cluster.context)
    async with AsyncExitStack() as resources:
        kube, namespace = await connect(resources, cluster.namespace, source, [clock.middleware])
        reader, scope = _Reader(kube, clock), None if everywhere else namespace
        types = await reader.objects(TASK_TYPES, scope, TaskType.read)
        # A long listing shows the moment at which it began.
        now = clock.now() + clock.doubt()
        tasks = await reader.objects(TASKS, scope, Task.read)
        replicas, settings = await reader.replicas(home), await reader.settings(home)
    return HealthInputs(tasks, types, replicas, settings, now, window, tuple(reader.unread))


class _Reader:
    def __init__(self, kube: KubeClient, clock: ServerClock) -> None:
        self.unread: list[str] = []
        self._kube = kube
        self._clock = clock

    async def objects(self, resource: Resource, namespace: str | None, read: Callable[[Body], T]) -> list[T]:
        found, unreadable = [], []
        async for body in self._kube.list(resource.path(namespace)):
            try:
                found.append(read(body))
            except (ValueError, KeyError, TypeError, RecursionError):
                unreadable.append(f"{body['metadata']['namespace']}/{body['metadata']['name']}")
        if unreadable:
            self.unread.append(
                f"This release of treadle cannot read {len(unreadable)} of the {resource.kind}s, such as "
                f"{unreadable[0]}. Use the same release as the operator."
            )
        return found

    async def replicas(self, home: str) -> list[ObservedReplica] | None:
        try:
            listed = await list_replicas(self._kube, home)
        except ApiError as error:
            self._forbidden(
                error, f"Leases in namespace {home}. So it is unknown whether replicas are alive."
            )
            return None
        now = self._clock.now()
        return [
            ObservedReplica(
                Replica(each.name, frozenset(each.namespaces), each.cordoned), each.is_live(now), each.queues
            )
            for each in listed
        ]

    async def settings(self, home: str) -> Settings | None:
        try:
            return await read_settings(self._kube, home)
        except ApiError as error:
            self._forbidden(error, f"the operator's settings in namespace {home}. {_WITHOUT_SETTINGS}")
        except SettingsError as error:
            self.unread.append(f"{error} {_WITHOUT_SETTINGS}")
        return None

    def _forbidden(self, error: ApiError, what: str) -> None:
        if error.status != HTTPStatus.FORBIDDEN:
            raise error
        self.unread.append(f"You may not list {what}")
