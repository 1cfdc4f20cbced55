"""The dashboard's HTTP server. It listens only on loopback, and returns errors as plain text."""

import secrets
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.client import ForbiddenError, KubeError, TaskError, TaskNotFoundError, UnavailableError
from treadle.client.api_errors import to_task_error
from treadle.dashboard.cache import DashboardCache
from treadle.dashboard.routes import DashboardApi
from treadle.dashboard.security import LOOPBACK, add_security_headers, build_auth_middleware
from treadle.kube.resources import TASKS

# The system's MIME table may map .js to text/plain, which a browser refuses to run.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_ERROR_STATUSES = {
    TaskNotFoundError: HTTPStatus.NOT_FOUND,
    ForbiddenError: HTTPStatus.FORBIDDEN,
    UnavailableError: HTTPStatus.BAD_GATEWAY,
}


class PortUnavailableError(Exception):
    """The dashboard cannot listen on the requested port."""


async def serve_dashboard(cache: DashboardCache, port: int, announce: Callable[[str], None]) -> None:
    """Serves the dashboard until cancelled. `announce` is called with the URL to open."""
    # If Tasks cannot be listed, fail now so that the error appears in the terminal.
    await cache.kube.get(f"{TASKS.path(cache.namespace)}?limit=1")
    async with run_http_server(cache, port) as url:
        announce(url)
        await cache.run()


@asynccontextmanager
async def run_http_server(cache: DashboardCache, port: int = 0) -> AsyncIterator[str]:
    """Runs the HTTP server, and yields the URL to open, which includes a new random token."""
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise PortUnavailableError(f"--port: {error.strerror}. Choose another port, or omit it.") from None
    port, token = listener.getsockname()[1], secrets.token_urlsafe(32)
    static_routes = _build_static_routes()
    auth = build_auth_middleware(port, token, public_paths={route.path for route in static_routes})
    app = web.Application(middlewares=[auth, _convert_errors_to_responses])
    app.add_routes([*static_routes, *DashboardApi(cache).routes()])
    app.on_response_prepare.append(add_security_headers)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, handler_cancellation=True)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        # A browser never sends a URL's fragment, so the token appears in no request line or Referer header.
        yield f"http://{LOOPBACK}:{port}/#token={token}"
    finally:
        await runner.cleanup()


def _build_static_routes() -> list[web.RouteDef]:
    """Returns a route for each file in `static/`, so that no part of a request is used as a file path."""
    routes = []
    for file in (files("treadle.dashboard") / "static").iterdir():
        if media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix):
            handler = partial(_serve_static_file, file.read_bytes(), media_type)
            routes.append(web.get("/" + file.name.removesuffix("index.html"), handler))
    return routes


async def _serve_static_file(content: bytes, media_type: str, request: web.Request) -> web.Response:
    return web.Response(body=content, content_type=media_type, charset="utf-8")


@web.middleware
async def _convert_errors_to_responses(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ValidationError as error:
        return web.Response(status=HTTPStatus.BAD_REQUEST, text=format_validation_error(error))
    except (TaskError, KubeError) as error:
        cause = to_task_error(error) if isinstance(error, KubeError) else error
        return web.Response(status=_ERROR_STATUSES.get(type(cause), HTTPStatus.BAD_REQUEST), text=str(cause))
