"""The clock interface, and a clock that follows the API server's time, by which Tasks are due."""

import asyncio
import math
import time
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Protocol

import aiohttp

from treadle.core.timing.clock_offset import ClockOffset
from treadle.kube.backoff import retry_until_success
from treadle.kube.client import KubeClient

# An uncertainty below this many seconds is not worth another request.
_TARGET_UNCERTAINTY = 0.02
_RECHECK_SECONDS = 30
_MAX_PROBES_PER_CHECK = 8


class Clock(Protocol):
    """The controller's only source of time."""

    def now(self) -> datetime:
        """Returns the time by which Tasks are due. It is never ahead of the store's own clock."""

    def monotonic(self) -> float:
        """Returns seconds since an arbitrary moment, for measuring intervals."""


class ServerClock:
    def __init__(self) -> None:
        self._offset: ClockOffset | None = None

    def now(self) -> datetime:
        """Returns a lower bound on the API server's time, accurate to about 20 ms after a few probes."""
        assert self._offset, "the clock is read only after the first answer from the server"
        milliseconds = int(self._offset.earliest_server_time(time.monotonic()) * 1000)
        return datetime.fromtimestamp(milliseconds / 1000, UTC)

    def monotonic(self) -> float:
        return time.monotonic()

    def uncertainty(self) -> timedelta:
        """Returns how far ahead of `now` the server's clock may be."""
        assert self._offset
        return timedelta(milliseconds=math.ceil((self._offset.high - self._offset.low) * 1000))

    async def middleware(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        sent = time.monotonic()
        response = await send(request)
        # Some proxies remove the header, and then only this machine's clock is available.
        header = response.headers.get("Date")
        date = parsedate_to_datetime(header).timestamp() if header else int(time.time())
        sample = ClockOffset.from_response(date, sent, time.monotonic())
        self._offset = self._offset.intersect(sample) if self._offset else sample
        return response

    async def run(self, client: KubeClient) -> None:
        """`client` must have this clock's middleware."""
        while True:
            for _ in range(_MAX_PROBES_PER_CHECK):
                if self._offset:
                    await asyncio.sleep(self._offset.seconds_until_best_probe(time.monotonic()))
                await retry_until_success(lambda: client.get("/version"), "read the API server's clock")
                if self._offset and self._offset.high - self._offset.low < _TARGET_UNCERTAINTY:
                    break
            await asyncio.sleep(_RECHECK_SECONDS)
