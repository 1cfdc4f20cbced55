"""Checks the catalog against listings, which show what a watch has missed."""

import asyncio
import logging
from collections.abc import Iterable
from functools import partial
from http import HTTPStatus
from typing import Any

from treadle.controller.task_cache import TaskCache
from treadle.kube.backoff import retry_until_success, wait_and_clear
from treadle.kube.cache import ObjectCache, StorageRewoundError
from treadle.kube.client import ApiError, KubeClient

log = logging.getLogger(__name__)

_INTERVAL = 300
_RETRY_BARRED_AFTER = 3
_STRAGGLERS_A_ROUND = 50


class Resync:
    def __init__(self, client: KubeClient, cache: TaskCache) -> None:
        self.wanted = asyncio.Event()
        self._client = client
        self._cache = cache

    async def sweep_all(self) -> None:
        """Returns once the caches hold all that the API server does, and nothing that it has deleted."""
        await retry_until_success(partial(self._sweep, self._cache.scopes), "list Tasks and TaskTypes")

    async def run(self) -> None:
        while True:
            await wait_and_clear(self.wanted, _INTERVAL)
            await self.sweep_all()

    async def retry_barred(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_BARRED_AFTER)
            await retry_until_success(
                partial(self._sweep, [*self._cache.forbidden_namespaces]), "list Tasks and TaskTypes"
            )

    def note_forbidden(self, path: str) -> None:
        served = set(self._cache.scopes) - self._cache.forbidden_namespaces
        if len(served) > 1 and any(f"/namespaces/{namespace}/" in path for namespace in served):
            self.wanted.set()

    async def _sweep(self, namespaces: Iterable[str | None]) -> None:
        """A namespace that is deleted takes our rights there with it, and must not stop the others."""
        cache, refusals = self._cache, {}
        for namespace in namespaces:
            try:
                await self._sweep_store(cache.types, namespace)
                await self._sweep_store(cache.tasks, namespace)
            except ApiError as error:
                if error.status != HTTPStatus.FORBIDDEN:
                    raise
                refusals[namespace] = error
            else:
                if namespace in cache.forbidden_namespaces:
                    cache.forbidden_namespaces.remove(namespace)
                    log.info("Serving the namespace again", extra={"namespace": namespace})
        for namespace in refusals.keys() - cache.forbidden_namespaces:
            if {*cache.forbidden_namespaces, *refusals} >= {*cache.scopes}:
                raise refusals[namespace]
            cache.forbidden_namespaces.add(namespace)
            log.error(
                "Not serving the namespace: %s. Grant the rights, or take it out of `namespaces`.",
                refusals[namespace],
                extra={"namespace": namespace},
            )

    async def _sweep_store(self, store: ObjectCache[Any], namespace: str | None) -> None:
        expected, newest = store.uids(namespace), store.newest_version
        listing = self._client.list(store.resource.path(namespace), metadata_only=True)
        listed = {}
        async for body in listing:
            store.check_for_rewind(body, listing.version)
            about = body["metadata"]
            listed[about["uid"]] = about["namespace"], about["name"], int(about["resourceVersion"])
        if listing.version < newest:
            raise StorageRewoundError(store.resource.plural, newest, listing.version)
        store.drop_unlisted(expected, set(listed), listing.version)

        # The watch is normally just behind the listing. Only what it does not bring is read directly.
        missing, rounds_unchanged = list(listed), 0
        while still := [uid for uid in missing if not store.has_seen(uid, listed[uid][2])]:
            rounds_unchanged = rounds_unchanged + 1 if len(still) == len(missing) else 0
            missing = still
            if rounds_unchanged < 10:
                await asyncio.sleep(0.1)
                continue
            for uid in missing[:_STRAGGLERS_A_ROUND]:
                await store.refresh(self._client, *listed[uid][:2])
                if not store.has_seen(uid, listed[uid][2]):
                    store.drop(uid)
