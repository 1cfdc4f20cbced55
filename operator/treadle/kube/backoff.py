"""Helpers for asyncio code that retries with backoff, waits for a signal, or cancels its tasks."""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Any, TypeVar

from treadle.kube.client import KubeError

log = logging.getLogger(__name__)

T = TypeVar("T")


def retry_delay(failures: int, max_seconds: float = 5) -> float:
    """Returns the seconds to wait after this many consecutive failures, with jitter."""
    return float(min(0.1 * 2 ** min(failures, 16), max_seconds) * random.uniform(0.5, 1))


async def retry_until_success(action: Callable[[], Awaitable[T]], purpose: str) -> T:
    """Repeats `action` with backoff for as long as it raises a KubeError."""
    failures = 0
    while True:
        try:
            return await action()
        except KubeError as error:
            failures += 1
            log.warning("Could not %s: %s", purpose, error)
            await asyncio.sleep(retry_delay(failures))


async def wait_and_clear(signal: asyncio.Event, seconds: float) -> None:
    """Waits until the event is set or the time is up, and clears it."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await signal.wait()
    signal.clear()


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancels the tasks and waits for them to end, ignoring their exceptions."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
