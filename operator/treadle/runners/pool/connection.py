"""The connection to one worker, kept up for as long as this replica owns its queue."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass

from treadle.kube.backoff import cancel_all, retry_delay
from treadle.kube.pod_connections import PodAddress, PodConnector
from treadle.worker.protocol import Channel, Message

log = logging.getLogger(__name__)

_GREETING_SECONDS = 3
# A connection that is silent this long is made again, in case only the connection is at fault.
_SILENT_TICKS_TO_REDIAL = 5


@dataclass(frozen=True, slots=True)
class WorkerEndpoint:
    address: PodAddress
    secret: str
    epoch: int


class WorkerConnection:
    def __init__(
        self,
        dial: PodConnector,
        peer: WorkerEndpoint,
        on_message: Callable[[Message], None],
        on_loss: Callable[[], None],
    ) -> None:
        self.silent_ticks = 0
        """Seconds, counted as they pass here, so that a stall of this replica is not blamed on the worker."""
        self.last_chance_at: int | None = None
        """The tick at which this silence was shown not to be of this replica's own making."""
        self.last_error = "no answer"
        self._dial = dial
        self._peer = peer
        self._on_message = on_message
        self._on_loss = on_loss
        self._channel: Channel | None = None
        self._running = asyncio.create_task(self._run())
        self._ticking = asyncio.create_task(self._tick())

    @property
    def connected(self) -> bool:
        return self._channel is not None

    def send(self, message: Message) -> None:
        """What is lost with a connection is made up for by the state that the next one begins with."""
        if self._channel:
            self._channel.send(message)

    async def close(self) -> None:
        await cancel_all([self._running, self._ticking])

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.silent_ticks += 1
            if self.silent_ticks == _SILENT_TICKS_TO_REDIAL and self.connected:
                await cancel_all([self._running])
                self._running = asyncio.create_task(self._run())
            self.send({"type": "ping"})

    async def _run(self) -> None:
        failures = 0
        while True:
            try:
                await self._converse()
            except OSError as error:
                self.last_error = str(error) or "no answer"
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                self.last_error = f"a malformed message: {error!r}"
                log.warning("A worker sent %s", self.last_error, extra={"worker": self._peer.address.pod})
                failures += 3
            failures += 1
            await asyncio.sleep(retry_delay(failures // 4, longest=0.5))

    async def _converse(self) -> None:
        peer = self._peer
        async with asyncio.timeout(_GREETING_SECONDS) as greeting, self._dial(peer.address) as stream:
            channel = Channel(*stream)
            message = await channel.greet_as_operator(
                peer.secret, peer.address.pod, {"type": "own", "epoch": peer.epoch}
            )
            greeting.reschedule(None)
            self._channel = channel
            try:
                while True:
                    self.silent_ticks, self.last_chance_at = 0, None
                    self._on_message(message)
                    message = await channel.receive()
            finally:
                self._channel = None
                self._on_loss()
