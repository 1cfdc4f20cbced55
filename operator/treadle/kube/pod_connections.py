"""A byte stream to a port of a pod: directly from inside the cluster, through the API server from outside."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass

import aiohttp

from treadle.kube.backoff import cancel_all
from treadle.kube.resources import PODS

Stream = tuple[asyncio.StreamReader, Callable[[bytes], None]]

_DATA, _ERRORS = b"\x00", b"\x01"
_PORT_PREFIX_BYTES = 2


@dataclass(frozen=True, slots=True)
class PodAddress:
    namespace: str
    pod: str
    ip: str
    port: int


PodConnector = Callable[[PodAddress], AbstractAsyncContextManager[Stream]]


@asynccontextmanager
async def connect_directly(address: PodAddress) -> AsyncIterator[Stream]:
    reader, writer = await asyncio.open_connection(address.ip, address.port)

    def write(data: bytes) -> None:
        # The reader reports a closed connection; a writer need not hear of it too.
        if not writer.is_closing():
            writer.write(data)

    try:
        yield reader, write
    finally:
        writer.transport.abort()


@asynccontextmanager
async def connect_by_port_forward(
    session: aiohttp.ClientSession, server: str, address: PodAddress
) -> AsyncIterator[Stream]:
    """A pod's address means nothing out here, or worse, means some other machine."""
    url = server + PODS.path(address.namespace, address.pod, "portforward")
    try:
        socket = await session.ws_connect(
            url,
            params={"ports": address.port},
            protocols=["v4.channel.k8s.io"],
            timeout=aiohttp.ClientWSTimeout(ws_close=0.1),
        )
    except aiohttp.ClientError as error:
        raise ConnectionError(f"port-forward: {error}") from error
    reader, outbox = asyncio.StreamReader(), asyncio.Queue[bytes]()
    pumps = [asyncio.create_task(pump) for pump in (_receive(socket, reader), _send(socket, outbox))]
    try:
        yield reader, outbox.put_nowait
    finally:
        await cancel_all(pumps)
        await socket.close()


async def _receive(socket: aiohttp.ClientWebSocketResponse, reader: asyncio.StreamReader) -> None:
    """Each frame starts with its channel's number, and each channel with the port's."""
    opened = set()
    try:
        async for frame in socket:
            if frame.type is not aiohttp.WSMsgType.BINARY:
                return
            channel, data = frame.data[:1], frame.data[1:]
            if channel not in opened:
                opened.add(channel)
                data = data[_PORT_PREFIX_BYTES:]
            if channel == _ERRORS and data:
                reader.set_exception(ConnectionError(data.decode(errors="replace")))
                return
            if channel == _DATA:
                reader.feed_data(data)
    finally:
        reader.feed_eof()


async def _send(socket: aiohttp.ClientWebSocketResponse, outbox: asyncio.Queue[bytes]) -> None:
    while True:
        await socket.send_bytes(_DATA + await outbox.get())
