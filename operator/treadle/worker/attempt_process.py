"""The process in which a pool's worker runs user code, one attempt at a time.

It exchanges lines of JSON with the worker server, whose side is `AttemptProcessHandle`:

    from the server    a `run` message of the worker protocol, {"stop": true} or {"halt": true}
    to the server      {"progress": ...} or {"done": ..., "reusable": ...}
"""

import asyncio
import base64
import json
import os
import queue
import signal
import socket
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from treadle.sdk.handlers import Handler
from treadle.sdk.invocation import HandlerInvocation, get_log_fields
from treadle.worker.chunks import iter_item_contexts
from treadle.worker.commands import CommandInvocation
from treadle.worker.logs import JsonLogFormatter
from treadle.worker.progress import ProgressThrottle

Message = dict[str, Any]
_Invocation = TypeVar("_Invocation", HandlerInvocation, CommandInvocation)


@dataclass(slots=True)
class _AcceptedWork:
    """An attempt, or a chunk of items, that the server has sent to this process."""

    request: Message
    progress: ProgressThrottle
    skip_remaining_items: bool = False
    stop_requested: bool = False
    invocation: HandlerInvocation | CommandInvocation | None = None

    def set_invocation(self, invocation: _Invocation) -> _Invocation:
        """Makes `invocation` the target of stop requests, including one that has already arrived."""
        self.invocation = invocation
        if self.stop_requested:
            invocation.stop()
        return invocation

    def stop(self) -> None:
        self.skip_remaining_items = self.stop_requested = True
        if self.invocation:
            self.invocation.stop()


class AttemptProcess:
    """The main loop of an attempt process. If `handler` is None, it runs commands."""

    def __init__(self, channel: socket.socket, handler: Handler | None, formatter: JsonLogFormatter) -> None:
        self._channel = channel
        self._handler = handler
        self._formatter = formatter
        self._asyncio_runner = asyncio.Runner()
        self._pid = os.getpid()
        self._queue: queue.SimpleQueue[_AcceptedWork] = queue.SimpleQueue()

    def serve_forever(self) -> NoReturn:
        """Runs attempts on the main thread, where user code would also run in a program of its own."""
        threading.Thread(target=self._read_server_messages, daemon=True).start()
        while True:
            work = self._queue.get()
            request, threads_before, cwd = work.request, set(threading.enumerate()), Path.cwd()
            for context in iter_item_contexts(request) if "items" in request else [request["context"]]:
                exit_code, output, failed = self._invoke(work, context)
                if os.getpid() != self._pid:
                    # The handler forked, and this is its child process.
                    os._exit(0)
                _reset_timers_and_cwd(cwd)
                if failed or work.skip_remaining_items or _has_live_children():
                    break
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError):
                    stream.flush()
            encoded_output = base64.b64encode(output).decode()
            done = {"exitCode": exit_code, "output": encoded_output, "progress": work.progress.close()}
            # After a success, new threads are assumed to belong to a library. After a failure, they may
            # still be doing the work, so the process must not be reused.
            leaked_threads = failed and set(threading.enumerate()) - threads_before
            self._send({"done": done, "reusable": not (_has_live_children() or leaked_threads)})

    def _invoke(self, work: _AcceptedWork, context: Message) -> tuple[int | None, bytes, bool]:
        """Runs one attempt or item. Returns its exit code, its result file and whether it may have failed."""
        is_item = "index" in context
        self._formatter.run_fields = get_log_fields(context)
        if self._handler is None:
            exit_code, output = work.set_invocation(CommandInvocation(work.request, context)).run()
            failed = bool(exit_code or (output and not _contains_only_result(output)))
            return exit_code, b"" if is_item and not failed else output, failed
        # The progress of a `forEach` is its count of items, so reports from an item are ignored.
        on_progress = (lambda _: None) if is_item else work.progress.submit
        invocation = work.set_invocation(HandlerInvocation(self._handler, context, on_progress))
        report = invocation.run(self._asyncio_runner)
        if is_item and invocation.exception is None and not invocation.context.cancelled.is_set():
            # An item's result is not stored, so the item succeeds even if its result is too large.
            return None, b"", False
        return None, json.dumps(report).encode(), "error" in report

    def _read_server_messages(self) -> None:
        work = None
        try:
            for line in self._channel.makefile("rb"):
                message = json.loads(line)
                if "context" in message:
                    throttle = ProgressThrottle(lambda report: self._send({"progress": report}))
                    self._queue.put(work := _AcceptedWork(message, throttle))
                elif work and "halt" in message:
                    work.skip_remaining_items = True
                elif work:
                    threading.Thread(target=work.stop, daemon=True).start()
        finally:
            # Without the server nothing would enforce the timeout, so the work must not continue.
            os.killpg(0, signal.SIGKILL)

    def _send(self, message: Message) -> None:
        self._channel.sendall(json.dumps(message).encode() + b"\n")


def _contains_only_result(output: bytes) -> bool:
    """Returns whether a result file is certainly a success. The operator interprets any other file."""
    try:
        report = json.loads(output)
    except (ValueError, RecursionError):
        return False
    return isinstance(report, dict) and report.keys() <= {"result"}


def _reset_timers_and_cwd(cwd: Path) -> None:
    # An alarm that one attempt left pending would kill the next attempt.
    for timer in (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF):
        signal.setitimer(timer, 0)
    os.chdir(cwd)


def _has_live_children() -> bool:
    """Reaps dead children and returns whether any are left. As a subreaper, this sees every descendant."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True
