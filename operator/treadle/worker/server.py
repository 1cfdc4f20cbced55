"""The main process of a pool's worker.

It accepts attempts from the operator replica that owns its queue, and keeps each outcome until the owner
acknowledges it. A new owner can therefore collect the outcomes that the previous owner missed.
"""

import asyncio
import logging
import os
import signal
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from treadle.worker import logs, protocol
from treadle.worker.process_pool import ProcessStartError
from treadle.worker.protocol import EndReason, Message, SignedChannel
from treadle.worker.supervisor import AttemptSupervisor

log = logging.getLogger("treadle.worker")

_HANDSHAKE_SECONDS = 5
_TERMINATION_LOG = Path("/dev/termination-log")


@dataclass(slots=True)
class _TrackedAttempt:
    """An attempt that is running, or whose outcome has not been acknowledged yet."""

    tag: Message
    """Data from the operator, which the worker returns unchanged to each new owner."""
    stop: asyncio.Future[EndReason] = field(default_factory=asyncio.Future)
    ended: Message | None = None
    """The `ended` message, once the attempt has ended."""
    task: asyncio.Task[None] | None = None
    """A reference that keeps the asyncio task from being garbage-collected."""

    def request_stop(self, how: EndReason) -> None:
        if not self.stop.done():
            self.stop.set_result(how)


class WorkerServer:
    """Serves the worker protocol to one owner at a time."""

    def __init__(self, name: str, secret: str, supervisor: AttemptSupervisor) -> None:
        self._name = name
        self._secret = secret
        self._supervisor = supervisor
        self._attempts: dict[str, _TrackedAttempt] = {}
        self._owner: tuple[SignedChannel, asyncio.StreamWriter] | None = None
        self._epoch = 0
        self._ready = self._draining = False
        self._drained = asyncio.Event()

    async def run(self, host: str | None, port: int, handler: str, drain_seconds: float) -> None:
        """Serves until the worker has drained. Raises ProcessStartError if the import fails."""
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._start_draining, drain_seconds)
        # The server listens before the import, so that a slow import is not mistaken for a frozen worker.
        listener = await asyncio.start_server(self._handle_connection, host, port)
        maintenance = asyncio.create_task(self._preload_and_maintain(handler))
        drained = asyncio.create_task(self._drained.wait())
        done, _ = await asyncio.wait([maintenance, drained], return_when=asyncio.FIRST_COMPLETED)
        listener.close()
        await self._supervisor.close()
        for task in done:
            task.result()

    async def _preload_and_maintain(self, handler: str) -> None:
        """Imports the handler, reports that the worker is ready, and then keeps removing idle processes."""
        await self._supervisor.preload_handler(handler)
        self._ready = True
        self._send({"type": "ready"})
        log.info("Ready")
        await self._supervisor.clean_up_periodically()

    def _start_draining(self, seconds: float) -> None:
        """Refuses new attempts from now on, and abandons those that are still running after `seconds`."""
        if not self._draining:
            log.info("Draining")
            self._draining = True
            self._send({"type": "draining"})
            asyncio.get_running_loop().call_later(seconds, self._abandon_attempts)
            self._exit_if_drained()

    def _abandon_attempts(self) -> None:
        for attempt in self._attempts.values():
            attempt.request_stop(EndReason.ABANDONED)

    def _exit_if_drained(self) -> None:
        if self._draining and not self._attempts:
            self._drained.set()

    async def _handle_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        channel = SignedChannel(reader, writer.write)
        try:
            async with asyncio.timeout(_HANDSHAKE_SECONDS):
                own_message = await channel.handshake_as_worker(self._secret, self._name)
            if (epoch := own_message["epoch"]) < self._epoch:
                raise protocol.ProtocolError(f"epoch {epoch} is older than {self._epoch}")
            self._replace_owner(channel, writer, epoch)
            # Messages from an owner that has been replaced may still be buffered, and must be ignored.
            while (message := await channel.receive()) is not None and self._owner == (channel, writer):
                self._handle_message(message)
        except OSError as error:
            log.info("A connection ended: %s", str(error) or "timed out")
        except asyncio.CancelledError:
            # The worker is exiting. asyncio would log an error if a connection's task ended as cancelled.
            pass
        finally:
            if self._owner == (channel, writer):
                self._owner = None
            writer.close()

    def _replace_owner(self, channel: SignedChannel, writer: asyncio.StreamWriter, epoch: int) -> None:
        """Disconnects the previous owner, and sends the state of every attempt to the new one."""
        if self._owner:
            self._owner[1].transport.abort()
        self._owner, self._epoch = (channel, writer), epoch
        tags = {token: attempt.tag for token, attempt in self._attempts.items()}
        self._send({"type": "state", "ready": self._ready, "draining": self._draining, "attempts": tags})
        for attempt in self._attempts.values():
            if attempt.ended:
                self._send(attempt.ended)

    def _handle_message(self, message: Message) -> None:
        token = message.get("token", "")
        attempt = self._attempts.get(token)
        match message.get("type"):
            case "ping":
                self._send({"type": "pong"})
            case "run" if attempt is None:
                self._attempts[token] = attempt = _TrackedAttempt(message["tag"])
                attempt.task = asyncio.create_task(self._run_attempt(token, attempt, message))
            case "stop" if attempt:
                attempt.request_stop(EndReason.STOPPED)
            case "ack" if attempt and attempt.ended:
                del self._attempts[token]
                self._exit_if_drained()

    async def _run_attempt(self, token: str, attempt: _TrackedAttempt, request: Message) -> None:
        def on_progress(report: Message) -> None:
            self._send({"type": "progress", "token": token, "progress": report})

        try:
            if self._draining:
                ended: Message = {"how": EndReason.REFUSED}
            else:
                ended = await self._supervisor.run(request, attempt.stop, on_progress)
        except Exception:
            # Without an `ended` message, the operator would consider the attempt to be running forever.
            log.exception("Abandoning an attempt after an unexpected error")
            ended = {"how": EndReason.ABANDONED}
        attempt.ended = {"type": "ended", "token": token, **ended}
        self._send(attempt.ended)

    def _send(self, message: Message) -> None:
        """Sends a message to the owner. If none is connected, the message is dropped."""
        if self._owner:
            self._owner[0].send(message)


def main() -> None:
    logs.configure_json_logging()
    # The variables are removed, so that attempts see neither the secret nor anything that a Job would not.
    pop_env = os.environ.pop
    name, secret = pop_env(protocol.NAME_VARIABLE, ""), pop_env(protocol.SECRET_VARIABLE, "")
    if not secret:
        sys.exit(f"{protocol.SECRET_VARIABLE} is not set. Pool workers must be started by the operator.")
    host, _, port = pop_env(protocol.PORT_VARIABLE, str(protocol.PORT)).rpartition(":")
    handler = pop_env(protocol.HANDLER_VARIABLE, "")
    grace_seconds = float(pop_env(protocol.GRACE_VARIABLE, "3"))
    drain_seconds = float(pop_env(protocol.DRAIN_VARIABLE, "15"))
    server = WorkerServer(name, secret, AttemptSupervisor(grace_seconds))
    try:
        asyncio.run(server.run(host or None, int(port), handler, drain_seconds))
    except ProcessStartError as error:
        with suppress(OSError), _TERMINATION_LOG.open("r+") as file:
            file.write(str(error))
        log.error("%s", error)
        sys.exit(protocol.IMPORT_FAILED_EXIT_CODE)
