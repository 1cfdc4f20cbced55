"""The server's side of one zygote and its executors."""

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
from typing import Any

from treadle.api.limits import MAX_OUTPUT_BYTES
from treadle.api.reasons import Reason
from treadle.worker.commands import exit_code
from treadle.worker.output import Output
from treadle.worker.processes import kill_session

Message = dict[str, Any]

_KILLED = exit_code(-signal.SIGKILL)


class StartError(Exception):
    """No executor can be had. `reason` is the cause in one word."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class ExecutorProcess:
    def __init__(self, pid: int, channel: socket.socket, output: int) -> None:
        self.pid = pid
        self.output = Output(output)
        self.exited: asyncio.Future[int] = asyncio.Future()
        self.idle_since = 0.0
        self._answer: asyncio.Future[Message] = asyncio.Future()
        self._on_progress: Callable[[Message], None] = lambda _: None
        self._outbox: asyncio.Queue[Message] = asyncio.Queue()
        self._talking = asyncio.create_task(self._talk(channel))

    def begin(self, order: Message, on_progress: Callable[[Message], None]) -> asyncio.Future[Message]:
        self._answer, self._on_progress = asyncio.Future(), on_progress
        self._outbox.put_nowait(order)
        return self._answer

    def ask_to_stop(self) -> None:
        self._outbox.put_nowait({"stop": True})

    def ask_to_halt(self) -> None:
        self._outbox.put_nowait({"halt": True})

    def kill(self) -> None:
        if not self.exited.done():
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def mourn(self, code: int) -> None:
        self.output.close()
        self._talking.cancel()
        self.exited.set_result(code)

    async def _talk(self, channel: socket.socket) -> None:
        with channel:
            reader, writer = await asyncio.open_unix_connection(sock=channel, limit=2 * MAX_OUTPUT_BYTES)
            sending = asyncio.create_task(self._send(writer))
            try:
                async for line in reader:
                    message = json.loads(line)
                    if "done" in message:
                        self._answer.set_result(message)
                    else:
                        self._on_progress(message["progress"])
            except (OSError, ValueError):
                self.kill()
            finally:
                sending.cancel()
                writer.transport.abort()

    async def _send(self, writer: asyncio.StreamWriter) -> None:
        while True:
            writer.write(json.dumps(await self._outbox.get()).encode() + b"\n")


class Nursery:
    def __init__(self, handler: str, env: Mapping[str, str]) -> None:
        """An empty `handler` gives executors for commands."""
        self.ready: asyncio.Future[StartError | None] = asyncio.Future()
        self.used_at = time.monotonic()
        self._handler = handler
        self._env = env
        self._control, self._theirs = socket.socketpair()
        self._processes: dict[int, ExecutorProcess] = {}
        self._idle: list[ExecutorProcess] = []
        self._expected: deque[tuple[asyncio.Future[ExecutorProcess | StartError], socket.socket, int]] = (
            deque()
        )
        self._running = asyncio.create_task(self._run())

    @property
    def closed(self) -> bool:
        return self._running.done()

    @property
    def at_rest(self) -> bool:
        return (
            self.ready.done()
            and not self._expected
            and all(process in self._idle for process in self._processes.values())
        )

    def take_idle(self) -> ExecutorProcess | None:
        while self._idle:
            if not (process := self._idle.pop()).exited.done():
                return process
        return None

    async def spawn(self) -> ExecutorProcess:
        if error := await asyncio.shield(self.ready):
            raise error
        spawned: asyncio.Future[ExecutorProcess | StartError] = asyncio.Future()
        (channel, theirs), (output, their_output) = socket.socketpair(), os.pipe()
        self._expected.append((spawned, channel, output))
        try:
            socket.send_fds(self._control, [b"!"], [theirs.fileno(), their_output])
        except OSError as failure:
            self._refuse(self._expected.pop(), str(failure))
        finally:
            theirs.close()
            os.close(their_output)
        if isinstance(process := await spawned, StartError):
            raise process
        return process

    def give_back(self, process: ExecutorProcess) -> None:
        self.used_at = process.idle_since = time.monotonic()
        self._idle.append(process)

    def thin_out(self, idle_for: float) -> None:
        """Ends executors that have had nothing to do, all but one."""
        while len(self._idle) > 1 and time.monotonic() - self._idle[0].idle_since > idle_for:
            self._idle.pop(0).kill()

    async def close(self) -> None:
        self._running.cancel()
        await asyncio.wait([self._running])

    async def _run(self) -> None:
        fd = self._theirs.fileno()
        with self._theirs:
            zygote = await asyncio.create_subprocess_exec(
                *(sys.executable, "-u", "-m", "treadle.worker.zygote", str(fd), self._handler),
                stdin=asyncio.subprocess.DEVNULL,
                env={**os.environ, **self._env},
                pass_fds=[fd],
                start_new_session=True,
            )
        reader, writer = await asyncio.open_unix_connection(sock=self._control.dup())
        try:
            with suppress(ConnectionError):
                async for line in reader:
                    self._on_message(json.loads(line))
        finally:
            writer.transport.abort()
            self._control.close()
            if not self.ready.done():
                # An import that hangs would not notice the closed socket.
                with suppress(ProcessLookupError):
                    zygote.kill()
            self._abandon(exit_code(await zygote.wait()))

    def _on_message(self, message: Message) -> None:
        if "ready" in message:
            self.ready.set_result(
                None if message["ready"] else StartError(Reason.HANDLER_IMPORT_FAILED, message["why"])
            )
        elif "exited" in message:
            self._processes.pop(message["exited"]).mourn(message["code"])
        elif (pid := message["spawned"]) is None:
            self._refuse(self._expected.popleft(), message["why"])
        else:
            spawned, channel, output = self._expected.popleft()
            self._processes[pid] = process = ExecutorProcess(pid, channel, output)
            if spawned.cancelled():
                self.give_back(process)
            else:
                spawned.set_result(process)

    def _refuse(
        self, expected: tuple[asyncio.Future[ExecutorProcess | StartError], socket.socket, int], why: str
    ) -> None:
        spawned, channel, output = expected
        channel.close()
        os.close(output)
        if not spawned.cancelled():
            spawned.set_result(StartError(Reason.WORKER_ERROR, f"The worker cannot start a process: {why}"))

    def _abandon(self, code: int) -> None:
        if not self.ready.done():
            why = f"Importing {self._handler or 'the worker'} ended the interpreter with exit code {code}"
            self.ready.set_result(StartError(Reason.HANDLER_IMPORT_FAILED, why))
        while self._expected:
            self._refuse(self._expected.pop(), f"its parent exited with code {code}")
        while self._processes:
            pid, process = self._processes.popitem()
            kill_session(pid)
            process.mourn(_KILLED)
