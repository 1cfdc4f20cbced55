"""The protocol between the operator and a pool's worker.

The specification is in docs/reference/worker-protocol.md.
"""

import asyncio
import hmac
import json
import secrets
import struct
from collections.abc import Callable
from enum import StrEnum
from typing import Any

Message = dict[str, Any]

# The operator must also support every version that the previous release supported.
VERSIONS = (1,)
PORT = 7420

SECRET_VARIABLE = "TREADLE_POOL_SECRET"
NAME_VARIABLE = "TREADLE_WORKER_NAME"
HANDLER_VARIABLE = "TREADLE_WORKER_HANDLER"
PORT_VARIABLE = "TREADLE_WORKER_PORT"
GRACE_VARIABLE = "TREADLE_WORKER_GRACE"
DRAIN_VARIABLE = "TREADLE_WORKER_DRAIN"
SCRATCH_VARIABLE = "TREADLE_SCRATCH"
IMPORT_FAILED_EXIT_CODE = 3

# A peer may send only small frames until it has proved that it knows the secret.
_MAX_HANDSHAKE_BYTES = 1024
_MAX_FRAME_BYTES = 4 * 1024 * 1024
_LENGTH_PREFIX = struct.Struct(">I")
_MAC_BYTES = 32


class EndReason(StrEnum):
    """How an attempt ended. This is the `how` field of the `ended` message."""

    RETURNED = "returned"
    """The work ended by itself, whether it succeeded or failed."""
    TIMED_OUT = "timedOut"
    """The worker stopped the work at its timeout."""
    STOPPED = "stopped"
    """The worker stopped the work because it received a `stop` message."""
    HALTED = "halted"
    """A chunk was stopped early, and its current item counts as not attempted."""
    ABANDONED = "abandoned"
    """The worker gave up on the work, for example because its time to drain ran out."""
    REFUSED = "refused"
    """The work never started, so it can be queued again."""
    UNSTARTABLE = "unstartable"
    """No process could be started for the work."""


class ProtocolError(ConnectionError):
    """The peer violated the protocol, failed to authenticate, or closed the connection."""


class SignedChannel:
    """Sends and receives JSON messages as length-prefixed frames.

    After the handshake, each frame is numbered and signed, so it cannot be forged or replayed.
    """

    def __init__(self, reader: asyncio.StreamReader, write: Callable[[bytes], None]) -> None:
        self._reader = reader
        self._write = write
        self._key = b""
        self._own_side = self._peer_side = b""
        self._frames_sent = self._frames_received = 0

    async def handshake_as_worker(self, secret: str, worker: str) -> Message:
        """Performs the worker's side of the handshake, and returns the operator's first signed message."""
        nonce = secrets.token_hex(16)
        self.send({"type": "hello", "versions": VERSIONS, "nonce": nonce})
        hello = await self.receive(_MAX_HANDSHAKE_BYTES)
        if hello.get("version") not in VERSIONS:
            raise ProtocolError("the peer did not choose a protocol version that this worker supports")
        self._key = _derive_session_key(secret, hello["version"], worker, nonce, hello.get("nonce"))
        self._own_side, self._peer_side = b"w", b"o"
        return await self.receive(_MAX_HANDSHAKE_BYTES)

    async def handshake_as_operator(self, secret: str, worker: str, first_message: Message) -> Message:
        """Performs the operator's side of the handshake, and returns the worker's first signed message."""
        hello = await self.receive(_MAX_HANDSHAKE_BYTES)
        offered = hello.get("versions")
        common = [version for version in VERSIONS if isinstance(offered, list) and version in offered]
        if not common:
            raise ProtocolError(f"the worker supports protocol versions {offered}, not {list(VERSIONS)}")
        nonce = secrets.token_hex(16)
        self.send({"type": "hello", "version": max(common), "nonce": nonce})
        self._key = _derive_session_key(secret, max(common), worker, hello.get("nonce"), nonce)
        self._own_side, self._peer_side = b"o", b"w"
        self.send(first_message)
        return await self.receive()

    def send(self, message: Message) -> None:
        body = json.dumps(message, separators=(",", ":")).encode()
        if self._key:
            body = self._sign(self._own_side, self._frames_sent, body) + body
            self._frames_sent += 1
        self._write(_LENGTH_PREFIX.pack(len(body)) + body)

    async def receive(self, limit: int = _MAX_FRAME_BYTES) -> Message:
        try:
            (length,) = _LENGTH_PREFIX.unpack(await self._reader.readexactly(_LENGTH_PREFIX.size))
            if length > limit:
                raise ProtocolError(f"a frame of {length} bytes is over the limit of {limit}")
            body = await self._reader.readexactly(length)
        except asyncio.IncompleteReadError:
            raise ProtocolError("the connection was closed") from None
        if self._key:
            mac, body = body[:_MAC_BYTES], body[_MAC_BYTES:]
            if not hmac.compare_digest(mac, self._sign(self._peer_side, self._frames_received, body)):
                raise ProtocolError("the peer does not know the pool's secret")
            self._frames_received += 1
        try:
            message = json.loads(body)
        except (ValueError, RecursionError):
            message = None
        if not isinstance(message, dict):
            raise ProtocolError("a frame does not contain a JSON object")
        return message

    def _sign(self, side: bytes, sequence_number: int, body: bytes) -> bytes:
        return hmac.digest(self._key, side + sequence_number.to_bytes(8, "big") + body, "sha256")


def _derive_session_key(
    secret: str, version: int, worker: str, worker_nonce: object, operator_nonce: object
) -> bytes:
    handshake = f"treadle {version} {worker} {worker_nonce} {operator_nonce}"
    return hmac.digest(secret.encode(), handshake.encode(errors="replace"), "sha256")
