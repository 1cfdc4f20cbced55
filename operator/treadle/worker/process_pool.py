"""The worker server's view of one fork server and of the attempt processes that it has forked."""

import asyncio
import json
import os
import signal
import socket
import sys
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from treadle.api.limits import MAX_RESULT_FILE_BYTES
from treadle.api.reasons import Reason
from treadle.worker.commands import to_shell_exit_code
from treadle.worker.output import OutputForwarder
from treadle.worker.processes import kill_session
from treadle.worker.protocol import Message


class ProcessStartError(Exception):
    """No attempt process could be started. `reason` becomes the reason in the Task's status."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class AttemptProcessHandle:
    """Sends work to one attempt process, and receives its progress, output and outcome."""

    def __init__(self, pid: int, channel: socket.socket, output_fd: int) -> None:
        self.pid = pid
        self.output = OutputForwarder(output_fd)
        self.exited: asyncio.Future[int] = asyncio.Future()
        self.reply: asyncio.Future[Message] = asyncio.Future()
        """The `done` message for the work that was sent last."""
        self.idle_since = 0.0
        self._on_progress: Callable[[Message], None] = lambda _: None
        self._outbox: asyncio.Queue[Message] = asyncio.Queue()
        self._connection_task = asyncio.create_task(self._exchange_messages(channel))

    def send_work(self, request: Message, on_progress: Callable[[Message], None]) -> None:
        self.reply, self._on_progress = asyncio.Future(), on_progress
        self._outbox.put_nowait(request)

    def request_stop(self) -> None:
        self._outbox.put_nowait({"stop": True})

    def request_stop_after_current_item(self) -> None:
        self._outbox.put_nowait({"halt": True})

    def kill(self) -> None:
        if not self.exited.done():
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def mark_exited(self, exit_code: int) -> None:
        self.output.close()
        self._connection_task.cancel()
        self.exited.set_result(exit_code)

    async def _exchange_messages(self, channel: socket.socket) -> None:
        with channel:
            reader, writer = await asyncio.open_unix_connection(sock=channel, limit=2 * MAX_RESULT_FILE_BYTES)
            sender = asyncio.create_task(self._send_queued_messages(writer))
            try:
                async for line in reader:
                    message = json.loads(line)
                    if "done" in message:
                        self.reply.set_result(message)
                    else:
                        self._on_progress(message["progress"])
            except (OSError, ValueError):
                self.kill()
            finally:
                sender.cancel()
                writer.transport.abort()

    async def _send_queued_messages(self, writer: asyncio.StreamWriter) -> None:
        while True:
            writer.write(json.dumps(await self._outbox.get()).encode() + b"\n")


class _PendingFork(NamedTuple):
    """A request for a new process that the fork server has not answered yet."""

    result: asyncio.Future[AttemptProcessHandle | ProcessStartError]
    channel: socket.socket
    output_fd: int

    def fail(self, cause: str) -> None:
        self.channel.close()
        os.close(self.output_fd)
        if not self.result.cancelled():
            error = ProcessStartError(Reason.WORKER_ERROR, f"The worker cannot start a process: {cause}")
            self.result.set_result(error)


class ProcessPool:
    """The attempt processes for one handler. If `handler` is empty, the processes run commands."""

    def __init__(self, handler: str, env: Mapping[str, str]) -> None:
        self.imported: asyncio.Future[ProcessStartError | None] = asyncio.Future()
        """Completes when the fork server has imported the handler, with the error if the import failed."""
        self._last_used_at = time.monotonic()
        self._handler = handler
        self._control, child_control = socket.socketpair()
        self._processes: dict[int, AttemptProcessHandle] = {}
        self._idle: list[AttemptProcessHandle] = []
        self._pending_forks: deque[_PendingFork] = deque()
        self._fork_server_task = asyncio.create_task(self._run_fork_server(child_control, env))

    @property
    def closed(self) -> bool:
        return self._fork_server_task.done()

    def is_unused_for(self, seconds: float) -> bool:
        busy = self._pending_forks or any(process not in self._idle for process in self._processes.values())
        return self.imported.done() and not busy and time.monotonic() - self._last_used_at > seconds

    def take_idle_process(self) -> AttemptProcessHandle | None:
        while self._idle:
            if not (process := self._idle.pop()).exited.done():
                return process
        return None

    async def fork_process(self) -> AttemptProcessHandle:
        """Waits for the handler to be imported and returns a new process, or raises ProcessStartError."""
        if import_error := await asyncio.shield(self.imported):
            raise import_error
        (channel, child_channel), (output_fd, child_output_fd) = socket.socketpair(), os.pipe()
        self._pending_forks.append(fork := _PendingFork(asyncio.Future(), channel, output_fd))
        try:
            socket.send_fds(self._control, [b"!"], [child_channel.fileno(), child_output_fd])
        except OSError as error:
            self._pending_forks.pop().fail(str(error))
        finally:
            child_channel.close()
            os.close(child_output_fd)
        if isinstance(result := await fork.result, ProcessStartError):
            raise result
        return result

    def release_process(self, process: AttemptProcessHandle) -> None:
        """Makes the process available for the next attempt."""
        self._last_used_at = process.idle_since = time.monotonic()
        self._idle.append(process)

    def kill_idle_processes(self, idle_seconds: float) -> None:
        """Kills the processes that have been idle for this long, but always keeps one."""
        while len(self._idle) > 1 and time.monotonic() - self._idle[0].idle_since > idle_seconds:
            self._idle.pop(0).kill()

    async def close(self) -> None:
        self._fork_server_task.cancel()
        await asyncio.wait([self._fork_server_task])

    async def _run_fork_server(self, child_control: socket.socket, env: Mapping[str, str]) -> None:
        fd = child_control.fileno()
        with child_control:
            fork_server = await asyncio.create_subprocess_exec(
                *(sys.executable, "-u", "-m", "treadle.worker.fork_server", str(fd), self._handler),
                stdin=asyncio.subprocess.DEVNULL,
                env={**os.environ, **env},
                pass_fds=[fd],
                start_new_session=True,
            )
        reader, writer = await asyncio.open_unix_connection(sock=self._control.dup())
        try:
            with suppress(ConnectionError):
                async for line in reader:
                    self._on_fork_server_message(json.loads(line))
        finally:
            writer.transport.abort()
            self._control.close()
            if not self.imported.done():
                # A fork server that hangs in an import would not notice that its socket is closed.
                with suppress(ProcessLookupError):
                    fork_server.kill()
            self._on_fork_server_exit(to_shell_exit_code(await fork_server.wait()))

    def _on_fork_server_message(self, message: Message) -> None:
        if "ready" in message:
            error = (
                None
                if message["ready"]
                else ProcessStartError(Reason.HANDLER_IMPORT_FAILED, message["error"])
            )
            self.imported.set_result(error)
        elif "exited" in message:
            self._processes.pop(message["exited"]).mark_exited(message["code"])
        elif (pid := message["forked"]) is None:
            self._pending_forks.popleft().fail(message["error"])
        else:
            fork = self._pending_forks.popleft()
            self._processes[pid] = process = AttemptProcessHandle(pid, fork.channel, fork.output_fd)
            if fork.result.cancelled():
                self.release_process(process)
            else:
                fork.result.set_result(process)

    def _on_fork_server_exit(self, exit_code: int) -> None:
        if not self.imported.done():
            message = f"Python exited with code {exit_code} while importing {self._handler or 'the worker'}"
            self.imported.set_result(ProcessStartError(Reason.HANDLER_IMPORT_FAILED, message))
        while self._pending_forks:
            self._pending_forks.pop().fail(f"its fork server exited with code {exit_code}")
        while self._processes:
            pid, process = self._processes.popitem()
            kill_session(pid)
            process.mark_exited(to_shell_exit_code(-signal.SIGKILL))
