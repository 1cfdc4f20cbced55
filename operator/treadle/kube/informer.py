"""Keeps a store current by listing and watching."""

import asyncio
import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from treadle.kube.backoff import retry_until_success
from treadle.kube.cache import ObjectCache
from treadle.kube.client import ApiError, KubeClient, KubeError, api_error_for
from treadle.kube.watch_monitor import WatchTarget

# A watch that outlasts the time that the server was given by this much has gone silent.
WATCH_GRACE = 2


class Informer:
    def __init__(
        self,
        client: KubeClient,
        store: ObjectCache[Any],
        namespace: str | None,
        selectors: Mapping[str, str],
        watch_seconds: int,
    ) -> None:
        self.synced = asyncio.Event()
        self.fault: KubeError | None = None
        """Why the store is not being kept current, until a watch is open again."""
        self._client = client
        self._store = store
        self._selectors = selectors
        self._watch_seconds = watch_seconds
        self.watched = WatchTarget(store.resource, namespace, selectors.get("labelSelector", ""))
        self._version: str | None = None

    async def run(self) -> None:
        while True:
            await retry_until_success(self._noting_faults, f"watch {self._store.resource.plural}")
            # A server that ends each watch at once must not be hammered.
            await asyncio.sleep(0.05)

    async def _noting_faults(self) -> None:
        try:
            await self._list_and_watch()
        except KubeError as error:
            self.fault = error
            raise

    async def _list_and_watch(self) -> None:
        if self._version is None:
            listed_at = await self._store.relist(self._client, self.watched.namespace, self._selectors)
            self._version = str(listed_at)
            self.synced.set()
        try:
            await self._watch(self._version)
        except ApiError as error:
            if error.status != HTTPStatus.GONE:
                raise
            self._version = None

    async def _watch(self, version: str) -> None:
        params = {
            **self._selectors,
            "watch": "true",
            "allowWatchBookmarks": "true",
            "resourceVersion": version,
            "timeoutSeconds": str(self._watch_seconds),
        }
        async with self._client.lines(self.watched.path, params, self._watch_seconds + WATCH_GRACE) as lines:
            self.fault = None
            async for line in lines:
                event = json.loads(line)
                body = event["object"]
                if event["type"] == "ERROR":
                    raise api_error_for(body.get("code", 0), body.get("message", "the watch failed"))
                if event["type"] == "DELETED":
                    self._store.drop(body["metadata"]["uid"])
                elif event["type"] != "BOOKMARK":
                    self._store.put(body)
                self._version = body["metadata"]["resourceVersion"]
