"""Brings Tasks and TaskTypes from kopf into the catalog.

Only `on.event` handlers are used: kopf's others write annotations and finalizers to users' objects.
"""

import asyncio
import itertools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from http import HTTPStatus
from typing import Any, cast

import aiohttp
import kopf
from kopf._core.reactor.inventory import ResourceMemories

from treadle.api.names import GROUP, VERSION
from treadle.api.settings import Settings
from treadle.controller.task_cache import TaskCache
from treadle.controller.watches.resync import Resync
from treadle.kube.cache import ObjectCache
from treadle.kube.credentials import Credentials
from treadle.kube.informer import WATCH_GRACE
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.kube.watch_monitor import WatchMonitor

log = logging.getLogger(__name__)

_PLURALS = frozenset((TASKS.plural, TASK_TYPES.plural))
_FIRST_WAIT_FOR_DISCOVERY, _LONGEST_WAIT_FOR_DISCOVERY = 3, 60


class _NoDiffBase(kopf.DiffBaseStorage):
    """Spares kopf a deep copy of each object, for a diff that no handler wants."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        return None

    def store(self, **_: Any) -> None:
        return None


class _NoMemories(ResourceMemories):
    """kopf would keep 2 KB for each object, for daemons and timers, and for good if it misses a deletion."""

    async def recall(self, *arguments: Any, **options: Any) -> Any:
        options["ephemeral"] = True
        return await super().recall(*arguments, **options)


class _EndlessBackoffs:
    def __iter__(self) -> Iterator[float]:
        return itertools.chain((0.2, 0.5, 1), itertools.repeat(2))


class KopfEventSource:
    def __init__(
        self,
        credentials: Credentials,
        cache: TaskCache,
        resync: Resync,
        settings: Settings,
        watch_monitor: WatchMonitor,
        reclaim_signals: Callable[[], None],
    ) -> None:
        """kopf takes over SIGTERM and SIGINT whenever it starts; `reclaim_signals` takes them back."""
        self._credentials = credentials
        self._cache = cache
        self._resync = resync
        self._settings = settings
        self._watch_monitor = watch_monitor
        self._reclaim_signals = reclaim_signals
        self._parts: set[asyncio.Task[Any]] = set()
        self._broken = asyncio.Event()
        self._asked_for: set[str] = set()
        self._discovery_seconds = _FIRST_WAIT_FOR_DISCOVERY
        self._sessions: list[aiohttp.ClientSession] = []

    async def run(self) -> None:
        """kopf gives up on some errors, such as a 404 from an API server that is starting. Start it again."""
        while True:
            self._broken, self._asked_for = asyncio.Event(), set()
            tasks = await kopf.spawn_tasks(
                registry=self._registry(),
                settings=self._kopf_settings(),
                memories=_NoMemories(),
                standalone=True,
                # Unused without peering, but kopf's own default needs an entry in /etc/passwd.
                identity=cast(Any, "treadle"),
                clusterwide=not self._settings.namespaces,
                namespaces=self._settings.namespaces,
            )
            self._reclaim_signals()
            try:
                self._follow(*tasks)
                await self._until_broken()
            finally:
                await self._stop()
                while self._sessions:
                    await self._sessions.pop().close()
            log.warning("The watch of Tasks and TaskTypes stopped; starting it again")
            await asyncio.sleep(1)

    async def _until_broken(self) -> None:
        """kopf looks for the kinds once. If a starting server has not got them yet, it idles for good."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._broken.wait(), self._discovery_seconds)
        if self._asked_for >= _PLURALS:
            self._discovery_seconds = _FIRST_WAIT_FOR_DISCOVERY
            await self._broken.wait()
        elif not self._broken.is_set():
            # The server may only be slow.
            self._discovery_seconds = min(2 * self._discovery_seconds, _LONGEST_WAIT_FOR_DISCOVERY)

    def _follow(self, *parts: asyncio.Task[Any]) -> None:
        """kopf itself goes on without a watcher that was cancelled, and says nothing."""
        broken = self._broken
        for part in {*parts} - self._parts:
            self._parts.add(part)
            part.add_done_callback(lambda _: broken.set())

    async def _stop(self) -> None:
        """When one of its watchers fails kopf leaves the others running, and they may ignore a cancel."""
        everything, self._parts = self._parts, set()
        while running := [task for task in everything if task.cancel()]:
            await asyncio.wait(running, timeout=0.5)
        await asyncio.gather(*everything, return_exceptions=True)

    def _registry(self) -> kopf.OperatorRegistry:
        registry = kopf.OperatorRegistry()
        kopf.on.login(id="login", registry=registry)(self._login)
        for plural, handler in ((TASKS.plural, self._on_task), (TASK_TYPES.plural, self._on_type)):
            kopf.on.event(GROUP, VERSION, plural, id=plural, registry=registry)(handler)
        return registry

    async def _on_task(self, *, event: kopf.RawEvent, **_: Any) -> None:
        _absorb(self._cache.tasks, event)
        about = event["object"]["metadata"]
        self._cache.note_watched(about["namespace"], int(about["resourceVersion"]))

    async def _on_type(self, *, event: kopf.RawEvent, **_: Any) -> None:
        _absorb(self._cache.types, event)

    def _kopf_settings(self) -> kopf.OperatorSettings:
        settings = kopf.OperatorSettings()
        settings.scanning.disabled = True
        settings.posting.enabled = False
        settings.process.ultimate_exiting_timeout = None
        settings.persistence.diffbase_storage = _NoDiffBase()
        settings.persistence.progress_storage = kopf.MultiProgressStorage([])
        settings.queueing.idle_timeout = 0.1
        settings.networking.request_timeout = 30
        settings.networking.error_backoffs = _EndlessBackoffs()
        settings.watching.chunk_size = 500
        settings.watching.server_timeout = self._settings.watch_timeout_seconds
        settings.watching.client_timeout = self._settings.watch_timeout_seconds + WATCH_GRACE
        # This timer spans a generator's yields, so it can cancel the whole watcher instead of one request.
        settings.watching.inactivity_timeout = math.inf
        return settings

    async def _login(self, **_: Any) -> kopf.AiohttpSession:
        """kopf closes a session that gets a 401, and asks for another."""
        if self._sessions:
            await self._sessions.pop().close()
            await asyncio.sleep(1)
        self._sessions.append(
            self._credentials.session([self._watch_monitor.middleware, self._notice_listings])
        )
        return kopf.AiohttpSession(server=self._credentials.server, aiohttp_session=self._sessions[0])

    async def _notice_listings(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """kopf lists again after a gap in a watch, and says nothing of what was deleted in the gap."""
        if (watcher := asyncio.current_task()) and request.url.query:
            self._follow(watcher)
            self._asked_for.add(request.url.name)
        response = await send(request)
        if response.ok and request.url.query.keys() == {"limit"}:
            self._resync.wanted.set()
        elif response.status == HTTPStatus.FORBIDDEN:
            self._resync.note_forbidden(request.url.path)
        return response


def _absorb(store: ObjectCache[Any], event: Any) -> None:
    if event["type"] == "DELETED":
        store.drop(event["object"]["metadata"]["uid"])
    else:
        store.put(event["object"])
