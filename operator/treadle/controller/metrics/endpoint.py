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

# These are normal answers to a read of a deleted object, a conditional write and an outdated watch.
_EXPECTED_CODES = (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT, HTTPStatus.GONE)
_NO_ANSWER = "none"
# These series start at zero, because Prometheus cannot see an increase in the first sample of a series.
_COMMON_ERROR_CODES = (_NO_ANSWER, "401", "403", "429", "500", "503", "504")


@dataclass(frozen=True, slots=True)
class _CollectedMetrics:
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
        for code in _COMMON_ERROR_CODES:
            self._errors.labels(code)
        self.sources: list[Callable[[], Iterable[Metric]]] = [
            self._requests.collect,
            self._errors.collect,
            ProcessCollector(registry=None).collect,
        ]
        """Each is called in the event loop. Its result is slow to iterate, so a thread does that."""

    def route(self) -> web.RouteDef:
        return web.get("/metrics", self._serve_metrics)

    async def middleware(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        code: str | None = _NO_ANSWER
        try:
            response = await send(request)
            code = None if response.ok or response.status in _EXPECTED_CODES else str(response.status)
            return response
        finally:
            self._requests.labels(request.method).inc()
            if code:
                self._errors.labels(code).inc()

    async def _serve_metrics(self, _: web.Request) -> web.Response:
        snapshot = _CollectedMetrics([source() for source in self.sources])
        text = await asyncio.to_thread(generate_latest, snapshot)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
