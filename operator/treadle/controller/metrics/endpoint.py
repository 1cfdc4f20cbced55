"""Serves /metrics, and counts this replica's requests to the API server."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from http import HTTPStatus
from itertools import chain

import aiohttp
from aiohttp import web
from prometheus_client import Counter, Metric, ProcessCollector, disable_created_metrics, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

# The answers to a compare-and-swap, a look for what may be gone, and a watch that is too old.
_EXPECTED = (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT, HTTPStatus.GONE)
_NO_ANSWER = "none"
# Served from the start, since Prometheus cannot see a rise in a series that it meets for the first time.
_USUAL_ERRORS = (_NO_ANSWER, "401", "403", "429", "500", "503", "504")


@dataclass(frozen=True, slots=True)
class _Snapshot:
    parts: list[Iterable[Metric]]

    def collect(self) -> Iterable[Metric]:
        return chain.from_iterable(self.parts)


class MetricsEndpoint:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._requests = Counter(
            "treadle_api_requests", "Requests to the API server.", ["method"], registry=None
        )
        self._errors = Counter(
            "treadle_api_errors", "Requests to the API server that failed.", ["code"], registry=None
        )
        for code in _USUAL_ERRORS:
            self._errors.labels(code)
        self.sources: list[Callable[[], Iterable[Metric]]] = [
            self._requests.collect,
            self._errors.collect,
            ProcessCollector(registry=None).collect,
        ]
        """Each is called in the loop. What it returns is iterated in a thread, as that is slow."""

    def route(self) -> web.RouteDef:
        return web.get("/metrics", self._scrape)

    async def middleware(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        code: str | None = _NO_ANSWER
        try:
            response = await send(request)
            code = None if response.ok or response.status in _EXPECTED else str(response.status)
            return response
        finally:
            self._requests.labels(request.method).inc()
            if code:
                self._errors.labels(code).inc()

    async def _scrape(self, _: web.Request) -> web.Response:
        snapshot = _Snapshot([source() for source in self.sources])
        text = await asyncio.to_thread(generate_latest, snapshot)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
