"""The wire between the operator and a pool's worker. docs/reference/worker-protocol.md is its specification."""

import asyncio
import hmac
import json
import secrets
import struct
from collections.abc import Callable
from enum import StrEnum
from typing import Any

Message = dict[str, Any]

# An operator keeps speaking the versions of the release before it.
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

# A stranger may send only this much before it has shown that it knows the secret.
_MAX_GREETING = 1024
_MAX_FRAME = 4 * 1024 * 1024
_LENGTH = struct.Struct(">I")
_MAC_BYTES = 32


class How(StrEnum):
    """How an attempt ended."""

    RETURNED = "returned"
    TIMED_OUT = "timedOut"
    STOPPED = "stopped"
    HALTED = "halted"
    ABANDONED = "abandoned"
    REFUSED = "refused"
    UNSTARTABLE = "unstartable"


class ProtocolError(ConnectionError):
    pass


class Channel:
    """Frames of JSON. After the greetings each is signed and numbered, so none can be forged or replayed."""

    def __init__(self, reader: asyncio.StreamReader, write: Callable[[bytes], None]) -> None:
        self._reader = reader
        self._write = write
        self._key = b""
        self._sides = b"", b""
        self._sent = self._received = 0

    async def greet_as_worker(self, secret: str, worker: str) -> Message:
        """Returns the operator's first signed message."""
        nonce = secrets.token_hex(16)
        self.send({"type": "hello", "versions": VERSIONS, "nonce": nonce})
        answer = await self.receive(_MAX_GREETING)
        if answer.get("version") not in VERSIONS:
            raise ProtocolError("the peer chose no version that this worker speaks")
        self._key, self._sides = (
            _session_key(secret, answer["version"], worker, nonce, answer.get("nonce")),
            (b"w", b"o"),
        )
        return await self.receive(_MAX_GREETING)

    async def greet_as_operator(self, secret: str, worker: str, first: Message) -> Message:
        """Returns the worker's first signed message."""
        hello = await self.receive(_MAX_GREETING)
        offered = hello.get("versions")
        common = [version for version in VERSIONS if isinstance(offered, list) and version in offered]
        if not common:
            raise ProtocolError(f"the worker speaks protocol {offered}, and this operator {list(VERSIONS)}")
        nonce = secrets.token_hex(16)
        self.send({"type": "hello", "version": max(common), "nonce": nonce})
        self._key, self._sides = (
            _session_key(secret, max(common), worker, hello.get("nonce"), nonce),
            (b"o", b"w"),
        )
        self.send(first)
        return await self.receive()

    def send(self, message: Message) -> None:
        body = json.dumps(message, separators=(",", ":")).encode()
        if self._key:
            body = self._mac(self._sides[0], self._sent, body) + body
            self._sent += 1
        self._write(_LENGTH.pack(len(body)) + body)

    async def receive(self, limit: int = _MAX_FRAME) -> Message:
        try:
            (length,) = _LENGTH.unpack(await self._reader.readexactly(_LENGTH.size))
            if length > limit:
                raise ProtocolError(f"a frame of {length} bytes is over the limit of {limit}")
            body = await self._reader.readexactly(length)
        except asyncio.IncompleteReadError:
            raise ProtocolError("the connection was closed") from None
        if self._key:
            mac, body = body[:_MAC_BYTES], body[_MAC_BYTES:]
            if not hmac.compare_digest(mac, self._mac(self._sides[1], self._received, body)):
                raise ProtocolError("the peer does not know the pool's secret")
            self._received += 1
        try:
            message = json.loads(body)
        except (ValueError, RecursionError):
            message = None
        if not isinstance(message, dict):
            raise ProtocolError("a frame does not hold a JSON object")
        return message

    def _mac(self, side: bytes, number: int, body: bytes) -> bytes:
        return hmac.digest(self._key, side + number.to_bytes(8, "big") + body, "sha256")


def _session_key(
    secret: str, version: int, worker: str, worker_nonce: object, operator_nonce: object
) -> bytes:
    about = f"treadle {version} {worker} {worker_nonce} {operator_nonce}"
    return hmac.digest(secret.encode(), about.encode(errors="replace"), "sha256")
