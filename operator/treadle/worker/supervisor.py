"""Runs each attempt in a separate process, and stops it at its timeout even if it does not cooperate."""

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
from treadle.sdk.invocation import get_log_fields
from treadle.sdk.outcomes import build_failure_report
from treadle.worker.chunks import ChunkPosition
from treadle.worker.process_pool import AttemptProcessHandle, ProcessPool, ProcessStartError
from treadle.worker.protocol import SCRATCH_VARIABLE, EndReason, Message

# Completes, with the reason, when the attempt is asked to stop.
_StopFuture = asyncio.Future[EndReason]
_OnProgress = Callable[[Message], None]

_IDLE_PROCESS_SECONDS = 30
_UNUSED_POOL_SECONDS = 600
# A process in uninterruptible sleep cannot be reaped, but it never runs again once SIGKILL is pending.
_KILL_WAIT_SECONDS = 15


class AttemptSupervisor:
    """Runs attempts in process pools, for both pool workers and `treadle worker`."""

    def __init__(self, grace_seconds: float) -> None:
        """`grace_seconds` is the time between asking an attempt to stop and killing it."""
        self._grace_seconds = grace_seconds
        self._pools: dict[tuple[str, frozenset[tuple[str, str]]], ProcessPool] = {}
        self._preloaded_handlers: set[str] = set()

    async def preload_handler(self, handler: str) -> None:
        """Imports the handler and forks a process for its first attempt, or raises ProcessStartError."""
        self._preloaded_handlers.add(handler)
        pool = self._get_or_create_pool(handler, {})
        pool.release_process(await pool.fork_process())

    async def run(self, request: Message, stop: _StopFuture, on_progress: _OnProgress) -> Message:
        """Carries out a `run` message of the protocol, and returns the fields of its `ended` message."""
        if request.get("handler") and "items" not in request:
            return await self._run_in_pool(request, stop, on_progress)
        # Commands and chunks need a directory for their files.
        with TemporaryDirectory(dir=os.environ.get(SCRATCH_VARIABLE), ignore_cleanup_errors=True) as path:
            return await self._run_in_pool({"params": {}, **request, "directory": path}, stop, on_progress)

    async def _run_in_pool(self, request: Message, stop: _StopFuture, on_progress: _OnProgress) -> Message:
        pool = self._get_or_create_pool(request.get("handler") or "", request.get("env") or {})
        try:
            process = pool.take_idle_process() or await _wait_for_fork(pool, stop, request["startTimeout"])
        except ProcessStartError as error:
            return {"how": EndReason.UNSTARTABLE, "reason": error.reason, "message": str(error)}
        if process is None or stop.done():
            if process:
                pool.release_process(process)
            return {"how": EndReason.REFUSED}

        process.output.set_run_fields(get_log_fields(request["context"]))
        if "items" in request:
            return await self._run_chunk(request, pool, process, stop)
        process.send_work(request, on_progress)
        await _wait_for_any(process.reply, process.exited, stop, seconds=request["timeout"])
        end_reason = stop.result() if stop.done() else EndReason.TIMED_OUT
        return await self._collect_or_kill(pool, process, end_reason)

    async def _run_chunk(
        self, request: Message, pool: ProcessPool, process: AttemptProcessHandle, stop: _StopFuture
    ) -> Message:
        """Returns how the last item ended, with the number of items that succeeded before it in `done`."""
        position, started_at = ChunkPosition(request["directory"], create=True), time.monotonic()
        position.start_item(0)
        process.send_work(request, lambda _: None)
        # The timeout applies to each item, so the remaining time is recomputed whenever a wait ends.
        while True:
            items_done, remaining = position.items_done, request["timeout"] - position.seconds_on_current_item
            if remaining <= 0 or process.reply.done() or process.exited.done() or stop.done():
                break
            await _wait_for_any(process.reply, process.exited, stop, seconds=remaining)
        if stop.done() and not process.reply.done():
            # If the current item finishes within the grace period, it does not have to be repeated.
            process.request_stop_after_current_item()
            seconds = min(self._grace_seconds, max(remaining, 0))
            await _wait_for_any(process.reply, process.exited, seconds=seconds)
        how = EndReason.TIMED_OUT
        if stop.done():
            how = EndReason.ABANDONED if stop.result() is EndReason.ABANDONED else EndReason.HALTED
        ended = await self._collect_or_kill(pool, process, how)
        if ended["how"] is EndReason.TIMED_OUT and position.items_done != items_done:
            # The slow item finished after all, and the timeout must not count against the next item.
            ended = {"how": EndReason.HALTED}
        return ended | {"done": position.items_done, "seconds": time.monotonic() - started_at}

    async def _collect_or_kill(
        self, pool: ProcessPool, process: AttemptProcessHandle, how: EndReason
    ) -> Message:
        """Returns the outcome of finished work. Work that is still running is stopped, and ends as `how`."""
        if process.reply.done():
            ended = {"how": EndReason.RETURNED, **process.reply.result()["done"]}
            if process.reply.result()["reusable"]:
                process.output.set_run_fields({})
                pool.release_process(process)
                return ended
        elif process.exited.done():
            return _build_crash_outcome(process.exited.result())
        else:
            ended = {"how": how}
            process.request_stop()
            await _wait_for_any(process.reply, process.exited, seconds=self._grace_seconds)
        process.kill()
        await _wait_for_any(process.exited, seconds=_KILL_WAIT_SECONDS)
        return ended

    async def clean_up_periodically(self) -> None:
        """Frees memory after a burst of work by removing idle processes and pools. Runs until cancelled."""
        while True:
            await asyncio.sleep(_IDLE_PROCESS_SECONDS / 3)
            for (handler, env), pool in list(self._pools.items()):
                pool.kill_idle_processes(_IDLE_PROCESS_SECONDS)
                preloaded = handler in self._preloaded_handlers and not env
                if not preloaded and pool.is_unused_for(_UNUSED_POOL_SECONDS):
                    await self._pools.pop((handler, env)).close()

    async def close(self) -> None:
        await asyncio.gather(*(pool.close() for pool in self._pools.values()))

    def _get_or_create_pool(self, handler: str, env: dict[str, str]) -> ProcessPool:
        # A module may read environment variables when it is imported, so each environment has its own pool.
        key = handler, frozenset(env.items())
        if key not in self._pools or self._pools[key].closed:
            self._pools[key] = ProcessPool(handler, env)
        return self._pools[key]


async def _wait_for_fork(pool: ProcessPool, stop: _StopFuture, seconds: float) -> AttemptProcessHandle | None:
    """Returns a new process, or None if the attempt is stopped first. Gives up after `seconds`."""
    fork = asyncio.create_task(pool.fork_process())
    await _wait_for_any(fork, stop, seconds=seconds)
    if fork.done():
        return fork.result()
    fork.cancel()
    if stop.done():
        return None
    if not pool.imported.done():
        await pool.close()
    raise ProcessStartError(Reason.START_TIMEOUT, f"The handler was not imported within {seconds:g}s")


async def _wait_for_any(*futures: asyncio.Future[Any], seconds: float) -> None:
    await asyncio.wait(futures, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)


def _build_crash_outcome(exit_code: int) -> Message:
    """Returns the fields of the `ended` message for a process that exited without a reply."""
    signal_name = ""
    with suppress(ValueError):
        signal_name = f" ({signal.Signals(exit_code - 128).name})"
    hint = " The worker may have run out of memory." if exit_code == 128 + signal.SIGKILL else ""
    message = f"The work's process exited with code {exit_code}{signal_name} and gave no result.{hint}"
    output = base64.b64encode(json.dumps(build_failure_report(message)).encode()).decode()
    return {"how": EndReason.RETURNED, "exitCode": exit_code, "output": output}
