"""Notices watches that have stopped delivering, whoever opened them."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field

import aiohttp

from treadle.kube.resources import Resource


@dataclass(frozen=True, slots=True)
class WatchTarget:
    """What one watch follows. Two may share a path."""

    resource: Resource
    namespace: str | None
    labels: str = ""

    def __str__(self) -> str:
        return f"{self.labels} in {self.path}" if self.labels else self.path

    @property
    def path(self) -> str:
        return self.resource.path(self.namespace)

    def is_asked_by(self, request: aiohttp.ClientRequest) -> bool:
        url = request.url
        # A kubeconfig's server may have a path of its own in front.
        return url.path.endswith(self.path) and url.query.get("labelSelector", "") == self.labels


@dataclass(slots=True)
class _Watch:
    alive_at: float = field(default_factory=time.monotonic)
    refused_at: float = float("-inf")
    stream: aiohttp.StreamReader | None = None
    bytes_seen: int = 0

    def check(self) -> float:
        """An open connection proves nothing. Data does, and so does an end that the server made."""
        if self.stream is not None and (self.stream.total_bytes > self.bytes_seen or self.stream.is_eof()):
            self.alive_at, self.bytes_seen = time.monotonic(), self.stream.total_bytes
            if self.stream.is_eof():
                self.stream = None
        return self.alive_at


class WatchMonitor:
    def __init__(self) -> None:
        self._watches: dict[WatchTarget, _Watch] = {}

    def expect(self, watched: Iterable[WatchTarget]) -> None:
        self._watches |= {each: _Watch() for each in watched}

    def silent_watches(self, seconds: float) -> list[WatchTarget]:
        return [each for each, watch in self._watches.items() if time.monotonic() - watch.check() > seconds]

    def was_rejected(self, watched: WatchTarget, within: float) -> bool:
        return time.monotonic() - self._watches[watched].refused_at <= within

    async def middleware(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        watches = self._watches.items() if request.method == "GET" else ()
        watch = next((watch for each, watch in watches if each.is_asked_by(request)), None)
        if watch is None:
            return await send(request)
        watch.check()
        response = await send(request)
        if not response.ok:
            # This may be the listing that comes before the watch.
            watch.refused_at = time.monotonic()
        if "watch" in request.url.query:
            watch.stream, watch.bytes_seen = response.content if response.ok else None, 0
        return response
