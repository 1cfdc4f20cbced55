"""Checks the catalog against listings, which show what a watch has missed."""

import asyncio
import logging
from collections.abc import Iterable
from functools import partial
from http import HTTPStatus
from typing import Any

from treadle.controller.catalog import Catalog
from treadle.kube.client import Client, Refused
from treadle.kube.patience import persist, take_signal
from treadle.kube.store import RewoundError, Store

log = logging.getLogger(__name__)

_INTERVAL = 300
_RETRY_BARRED_AFTER = 3
_STRAGGLERS_A_ROUND = 50


class Sweeper:
    def __init__(self, client: Client, catalog: Catalog) -> None:
        self.wanted = asyncio.Event()
        self._client = client
        self._catalog = catalog

    async def sweep_all(self) -> None:
        """Returns once the caches hold all that the API server does, and nothing that it has deleted."""
        await persist(partial(self._sweep, self._catalog.scopes), "list Tasks and TaskTypes")

    async def run(self) -> None:
        while True:
            await take_signal(self.wanted, _INTERVAL)
            await self.sweep_all()

    async def retry_barred(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_BARRED_AFTER)
            await persist(partial(self._sweep, [*self._catalog.barred]), "list Tasks and TaskTypes")

    def note_forbidden(self, path: str) -> None:
        served = set(self._catalog.scopes) - self._catalog.barred
        if len(served) > 1 and any(f"/namespaces/{namespace}/" in path for namespace in served):
            self.wanted.set()

    async def _sweep(self, namespaces: Iterable[str | None]) -> None:
        """A namespace that is deleted takes our rights there with it, and must not stop the others."""
        catalog, refusals = self._catalog, {}
        for namespace in namespaces:
            try:
                await self._sweep_store(catalog.types, namespace)
                await self._sweep_store(catalog.tasks, namespace)
            except Refused as error:
                if error.status != HTTPStatus.FORBIDDEN:
                    raise
                refusals[namespace] = error
            else:
                if namespace in catalog.barred:
                    catalog.barred.remove(namespace)
                    log.info("Serving the namespace again", extra={"namespace": namespace})
        for namespace in refusals.keys() - catalog.barred:
            if {*catalog.barred, *refusals} >= {*catalog.scopes}:
                raise refusals[namespace]
            catalog.barred.add(namespace)
            log.error(
                "Not serving the namespace: %s. Grant the rights, or take it out of `namespaces`.",
                refusals[namespace],
                extra={"namespace": namespace},
            )

    async def _sweep_store(self, store: Store[Any], namespace: str | None) -> None:
        expected, newest = store.uids(namespace), store.newest_version
        listing = self._client.list(store.resource.path(namespace), metadata_only=True)
        listed = {}
        async for body in listing:
            store.check_for_rewind(body, listing.version)
            about = body["metadata"]
            listed[about["uid"]] = about["namespace"], about["name"], int(about["resourceVersion"])
        if listing.version < newest:
            raise RewoundError(store.resource.plural, newest, listing.version)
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
