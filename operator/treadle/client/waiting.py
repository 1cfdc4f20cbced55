"""Waiting for Tasks, on one watch."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from http import HTTPStatus

from treadle.api.task import Task
from treadle.client.errors import TaskNotFoundError, WaitTimeoutError
from treadle.client.records import Records, explained, is_passing
from treadle.core.dependencies.relations import DependencyState, dependency_state_of
from treadle.kube.backoff import retry_delay
from treadle.kube.client import ApiError, KubeError
from treadle.kube.resources import TASKS, Body

log = logging.getLogger(__name__)

# Also how long a connection that has silently died can go unnoticed.
_WATCH_SECONDS = 20


def has_ended(task: Task) -> bool:
    """Its latest run is over, and no edit or request is waiting to start another."""
    return dependency_state_of(task) is not DependencyState.UNFINISHED


class Wait:
    def __init__(self, records: Records, names: Sequence[str], until: Callable[[Task], bool]) -> None:
        self._records = records
        self._names = names
        self._until = until
        self._path = TASKS.path(records.namespace)
        self._selectors = {"fieldSelector": f"metadata.name={names[0]}"} if len(names) == 1 else {}
        self._pending: dict[str, Task | None] = dict.fromkeys(names)
        self._ended: dict[str, Task] = {}
        self._version: str | None = None

    async def run(self, seconds: float | None) -> list[Task]:
        try:
            async with asyncio.timeout(seconds):
                if self._pending:
                    await self._records.persist(self._list)
                await self._follow()
        except TimeoutError:
            if self._pending:
                raise WaitTimeoutError(seconds or 0, self._pending) from None
        return [self._ended[name] for name in self._names]

    async def _follow(self) -> None:
        """Once it has begun, a wait outlasts any outage."""
        failures = 0
        while self._pending:
            try:
                await (self._watch(self._version) if self._version else self._list())
                failures = 0
            except KubeError as error:
                failures += 1
                if isinstance(error, ApiError) and error.status == HTTPStatus.GONE:
                    self._version = None
                elif is_passing(error):
                    log.info("The watch of Tasks failed, and will be made again: %s", error)
                else:
                    raise explained(error) from error
            if self._pending:
                await asyncio.sleep(retry_delay(failures))

    async def _list(self) -> None:
        listing, missing = self._records.kube.list(self._path, self._selectors), set(self._pending)
        async for body in listing:
            missing.discard(body["metadata"]["name"])
            self._see(body)
        if missing:
            raise self._records.not_found(min(missing))
        self._version = str(listing.version)

    async def _watch(self, version: str) -> None:
        async with self._records.kube.watch(self._path, self._selectors, version, _WATCH_SECONDS) as events:
            async for event in events:
                body = event["object"]
                if event["type"] != "BOOKMARK":
                    self._see(body)
                if event["type"] == "DELETED" and (name := body["metadata"]["name"]) in self._pending:
                    raise TaskNotFoundError(f"Task {name} was deleted while it was waited for.")
                if not self._pending:
                    return
                self._version = body["metadata"]["resourceVersion"]

    def _see(self, body: Body) -> None:
        if (name := body["metadata"]["name"]) not in self._pending:
            return
        if not self._records.holds(body):
            raise self._records.not_found(name)
        self._pending[name] = task = Task.read(body)
        if self._until(task):
            self._ended[name] = task
            del self._pending[name]
