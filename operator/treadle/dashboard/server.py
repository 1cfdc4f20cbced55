"""The HTTP server: loopback only, with every request guarded and every error in words."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.client import ForbiddenError, KubeError, TaskError, TaskNotFoundError, UnavailableError
from treadle.client.records import explained
from treadle.dashboard.cache import Cache
from treadle.dashboard.guard import HEADERS, LOOPBACK, Guard
from treadle.dashboard.routes import Routes
from treadle.kube.resources import TASKS

# Stated here because a machine's own table may have .js as plain text, which a browser will not run.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_STATUSES = {
    TaskNotFoundError: HTTPStatus.NOT_FOUND,
    ForbiddenError: HTTPStatus.FORBIDDEN,
    UnavailableError: HTTPStatus.BAD_GATEWAY,
}


class PortError(Exception):
    pass


async def serve(cache: Cache, port: int, announce: Callable[[str], None]) -> None:
    """Runs until cancelled. It fails at once if Tasks cannot be listed, so that the terminal says why."""
    await cache.kube.get(f"{TASKS.path(cache.namespace)}?limit=1")
    async with listening(cache, port) as url:
        announce(url)
        await cache.run()


@asynccontextmanager
async def listening(cache: Cache, port: int = 0) -> AsyncIterator[str]:
    """Gives the address to open, with its token."""
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise PortError(f"--port: {error.strerror}. Choose another, or leave it out.") from None
    guard = Guard(listener.getsockname()[1])
    pages = _pages()
    app = web.Application(middlewares=[_guarded(guard, {page.path for page in pages}), _explained])
    app.add_routes([*pages, *Routes(cache).table()])
    app.on_response_prepare.append(_add_headers)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, handler_cancellation=True)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield guard.url
    finally:
        await runner.cleanup()


def _pages() -> list[web.RouteDef]:
    """A route for each file, so that no part of a request is ever used as a path."""

    def page(name: str, content: bytes, media_type: str) -> web.RouteDef:
        async def give(request: web.Request) -> web.Response:
            return web.Response(body=content, content_type=media_type, charset="utf-8")

        return web.get("/" + name.removesuffix("index.html"), give)

    return [
        page(file.name, file.read_bytes(), media_type)
        for file in (files("treadle.dashboard") / "static").iterdir()
        if (media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix))
    ]


def _guarded(guard: Guard, public: set[str]) -> Middleware:
    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if denial := guard.denial(request.headers, public=request.path in public):
            return web.Response(status=denial.status, text=denial.text)
        return await handler(request)

    return check


@web.middleware
async def _explained(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ValidationError as error:
        return web.Response(status=HTTPStatus.BAD_REQUEST, text=format_validation_error(error))
    except (TaskError, KubeError) as error:
        fault = explained(error) if isinstance(error, KubeError) else error
        return web.Response(status=_STATUSES.get(type(fault), HTTPStatus.BAD_REQUEST), text=str(fault))


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
