"""Runs each attempt in a process of its own, and ends it on time, whatever it does."""

import asyncio
import base64
import json
import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from tempfile import TemporaryDirectory
from typing import Any

from treadle.api.reasons import Reason
from treadle.sdk.invocation import log_fields
from treadle.sdk.outcomes import failure
from treadle.worker.journal import Journal
from treadle.worker.nursery import ExecutorProcess, Nursery, StartError
from treadle.worker.protocol import SCRATCH_VARIABLE, How

Message = dict[str, Any]

_Key = tuple[str, frozenset[tuple[str, str]]]

_KEEP_IDLE_FOR = 30
_KEEP_IMPORTED_FOR = 600
# A process in an uninterruptible wait cannot be reaped, but with SIGKILL pending it will never run again.
_LONGEST_DEATH = 15


class Supervisor:
    def __init__(self, grace: float) -> None:
        """`grace` is the seconds between asking an attempt to stop and killing it."""
        self._grace = grace
        self._nurseries: dict[_Key, Nursery] = {}
        self._kept_warm: set[_Key] = set()

    async def prepare(self, handler: str) -> None:
        """Has an executor wait for the first attempt. Raises StartError if the handler cannot be imported."""
        self._kept_warm.add((handler, frozenset()))
        nursery = self._nursery(handler, {})
        nursery.give_back(await nursery.spawn())

    async def run(
        self, order: Message, stop: asyncio.Future[How], on_progress: Callable[[Message], None]
    ) -> Message:
        """Carries out a `run` message of the protocol, and returns the fields of its `ended`."""
        if order.get("handler") and "items" not in order:
            return await self._run(order, stop, on_progress)
        with TemporaryDirectory(dir=os.environ.get(SCRATCH_VARIABLE), ignore_cleanup_errors=True) as folder:
            return await self._run({"params": {}, **order, "folder": folder}, stop, on_progress)

    async def _run(
        self, order: Message, stop: asyncio.Future[How], on_progress: Callable[[Message], None]
    ) -> Message:
        nursery = self._nursery(order.get("handler") or "", order.get("env") or {})
        try:
            process = nursery.take_idle() or await self._spawn(nursery, stop, order["startTimeout"])
        except StartError as error:
            return {"how": How.UNSTARTABLE, "reason": error.reason, "message": str(error)}
        if process is None or stop.done():
            if process:
                nursery.give_back(process)
            return {"how": How.REFUSED}

        process.output.mark_as(log_fields(order["context"]))
        if "items" in order:
            return await self._run_chunk(order, nursery, process, stop)
        answer = process.begin(order, on_progress)
        await _first(answer, process.exited, stop, seconds=order["timeout"])
        return await self._end(nursery, process, answer, stop.result() if stop.done() else How.TIMED_OUT)

    async def _run_chunk(
        self, order: Message, nursery: Nursery, process: ExecutorProcess, stop: asyncio.Future[How]
    ) -> Message:
        """The fields say how the last item ended, and `done` how many succeeded before it."""
        journal, began = Journal(order["folder"], new=True), time.monotonic()
        journal.begin(0)
        answer = process.begin(order, lambda _: None)
        while True:
            done, left = journal.done, order["timeout"] - journal.seconds_in_hand
            if left <= 0 or answer.done() or process.exited.done() or stop.done():
                break
            await _first(answer, process.exited, stop, seconds=left)
        if stop.done() and not answer.done():
            # An item that is let finish need not be repeated.
            process.ask_to_halt()
            await _first(answer, process.exited, seconds=min(self._grace, max(left, 0)))
        abandoned = stop.done() and stop.result() is How.ABANDONED
        how = How.ABANDONED if abandoned else How.HALTED if stop.done() else How.TIMED_OUT
        ended = await self._end(nursery, process, answer, how)
        if ended["how"] is How.TIMED_OUT and journal.done != done:
            # The late one finished after all, and the next is not to blame.
            ended = {"how": How.HALTED}
        return ended | {"done": journal.done, "seconds": time.monotonic() - began}

    async def _end(
        self, nursery: Nursery, process: ExecutorProcess, answer: asyncio.Future[Message], otherwise: How
    ) -> Message:
        if answer.done():
            ended = {"how": How.RETURNED, **answer.result()["done"]}
            if answer.result()["clean"]:
                process.output.mark_as({})
                nursery.give_back(process)
                return ended
        elif process.exited.done():
            return _crashed(process.exited.result())
        else:
            ended = {"how": otherwise}
            process.ask_to_stop()
            await _first(answer, process.exited, seconds=self._grace)
        process.kill()
        await _first(process.exited, seconds=_LONGEST_DEATH)
        return ended

    async def tend(self) -> None:
        """Gives back the memory of a burst once it is over."""
        while True:
            await asyncio.sleep(_KEEP_IDLE_FOR / 3)
            for key, nursery in list(self._nurseries.items()):
                nursery.thin_out(_KEEP_IDLE_FOR)
                if (
                    key not in self._kept_warm
                    and nursery.at_rest
                    and time.monotonic() - nursery.used_at > _KEEP_IMPORTED_FOR
                ):
                    await self._nurseries.pop(key).close()

    async def close(self) -> None:
        await asyncio.gather(*(nursery.close() for nursery in self._nurseries.values()))

    def _nursery(self, handler: str, env: dict[str, str]) -> Nursery:
        """A module may read its variables as it is imported, so each set of them has an import of its own."""
        key = handler, frozenset(env.items())
        if key not in self._nurseries or self._nurseries[key].closed:
            self._nurseries[key] = Nursery(handler, env)
        return self._nurseries[key]

    async def _spawn(
        self, nursery: Nursery, stop: asyncio.Future[How], seconds: float
    ) -> ExecutorProcess | None:
        spawning = asyncio.create_task(nursery.spawn())
        await _first(spawning, stop, seconds=seconds)
        if spawning.done():
            return spawning.result()
        spawning.cancel()
        if stop.done():
            return None
        if not nursery.ready.done():
            await nursery.close()
        raise StartError(Reason.START_TIMEOUT, f"The handler was not imported within {seconds:g}s")


async def _first(*futures: asyncio.Future[Any], seconds: float) -> None:
    await asyncio.wait(futures, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)


def _crashed(code: int) -> Message:
    cause = ""
    with suppress(ValueError):
        cause = f" ({signal.Signals(code - 128).name})"
    hint = " The worker may have run out of memory." if code == 128 + signal.SIGKILL else ""
    report = failure(f"The work's process exited with code {code}{cause} and gave no result.{hint}")
    return {
        "how": How.RETURNED,
        "exitCode": code,
        "output": base64.b64encode(json.dumps(report).encode()).decode(),
    }
