"""Keeps other websites and other local users out, since every request acts with the user's kubeconfig."""

import secrets
from collections.abc import Collection

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

LOOPBACK = "127.0.0.1"

_SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_BAD_TOKEN_MESSAGE = "Open the full address that `treadle dashboard` printed. It changes at each start."


def build_auth_middleware(port: int, token: str, public_paths: Collection[str]) -> Middleware:
    """Returns middleware that checks the Host, the Origin and the bearer token of every request.

    `public_paths` need no token. They are the page's own files, which hold no secrets and must load before
    the page can read its token.
    """
    port_suffix = "" if port == 80 else f":{port}"
    allowed_hosts = (LOOPBACK + port_suffix, "localhost" + port_suffix)

    @web.middleware
    async def check_request(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        # Any other name could belong to a site that has pointed its DNS at this machine (DNS rebinding).
        if host not in allowed_hosts:
            raise web.HTTPForbidden(text=f"Host: must be {' or '.join(allowed_hosts)}.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="Origin: only the dashboard's own page may make requests.")
        authorization = request.headers.get("Authorization", "")
        has_token = authorization.isascii() and secrets.compare_digest(authorization, f"Bearer {token}")
        if not has_token and request.path not in public_paths:
            raise web.HTTPUnauthorized(text=_BAD_TOKEN_MESSAGE)
        return await handler(request)

    return check_request


async def add_security_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_SECURITY_HEADERS)
