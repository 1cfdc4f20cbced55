"""Requests to the API server, as plain JSON, with timeouts and respect for Retry-After."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any

import aiohttp

from treadle.api.base import Metadata, Model
from treadle.kube.resources import Body, Resource

_METADATA_ONLY = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"
_PASSING = (
    HTTPStatus.UNAUTHORIZED,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
_PAGE = 500


class KubeError(Exception):
    """A request did not succeed. Unless it is a `Refused`, it may have taken effect all the same."""


class ApiError(KubeError):
    """The API server answered with an error."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status

    @property
    def is_transient(self) -> bool:
        """It says nothing of the request itself, which is worth making again as it is."""
        return self.status in _PASSING

    @property
    def too_large(self) -> bool:
        """etcd's own refusal comes as a 500."""
        said = any(words in str(self) for words in ("request is too large", "message larger than max"))
        return said or self.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE


class NotFoundError(ApiError):
    """The object that it names does not exist."""


class KindMissingError(ApiError):
    """A server that is starting up, or lacks the CRDs, says 404 without naming any object."""

    @property
    def is_transient(self) -> bool:
        return True


class ConflictError(ApiError):
    pass


@dataclass(slots=True)
class Listing:
    """Iterate for the items. `version` is then the resourceVersion at which they were all true."""

    pages: AsyncIterator[Body]
    version: int = field(default=0, init=False)

    async def __aiter__(self) -> AsyncIterator[Body]:
        async for page in self.pages:
            self.version = int(page["metadata"]["resourceVersion"])
            for item in page.get("items") or ():
                yield item


class KubeClient:
    def __init__(
        self, session: aiohttp.ClientSession, server: str, timeout: float = 15, longest_pause: float = 30
    ) -> None:
        self._session = session
        self.server = server
        self._timeout = timeout
        self._longest_pause = longest_pause
        self._quiet_until = 0.0

    async def wait_until_unthrottled(self) -> None:
        """When the server asks one request to wait, all of them do."""
        if (pause := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(pause)

    async def get(self, path: str) -> Body:
        return await self._json("GET", path)

    async def create(self, resource: Resource, body: Body, *, dry_run: bool = False) -> Body:
        path = resource.path(body["metadata"].get("namespace"))
        body = {"apiVersion": resource.api_version, "kind": resource.kind, **body}
        params = {"fieldValidation": "Strict"} | ({"dryRun": "All"} if dry_run else {})
        return await self._json("POST", path, body, params=params)

    async def put(self, path: str, body: Body) -> Body:
        return await self._json("PUT", path, body)

    async def patch(self, path: str, changes: Body) -> Body:
        return await self._json("PATCH", path, changes, content_type="application/merge-patch+json")

    async def json_patch(self, path: str, operations: Sequence[Body]) -> Body:
        return await self._json("PATCH", path, operations, content_type="application/json-patch+json")

    async def replace_status(self, resource: Resource, read_as: Metadata, status: Model) -> Body:
        """Succeeds only if the object is still as it was read.

        A merge patch would not do: it drops the nulls in a result, and keeps the keys of the last one.
        """
        body = {
            "apiVersion": resource.api_version,
            "kind": resource.kind,
            "metadata": {
                "name": read_as.name,
                "uid": read_as.uid,
                "resourceVersion": read_as.resource_version,
            },
            "status": status.manifest(),
        }
        return await self.put(resource.path(read_as.namespace, read_as.name, "status"), body)

    async def delete(self, path: str, *, grace: int | None = None, **preconditions: str) -> Body | None:
        """Deletes the object and, in the background, what it owns. One that is gone already is no error."""
        try:
            return await self._json(
                "DELETE",
                path,
                {
                    "propagationPolicy": "Background",
                    "gracePeriodSeconds": grace,
                    "preconditions": preconditions,
                },
            )
        except NotFoundError:
            return None

    def list(
        self, path: str, selectors: Mapping[str, str] | None = None, *, metadata_only: bool = False
    ) -> Listing:
        async def pages() -> AsyncIterator[Body]:
            params = {**(selectors or {}), "limit": str(_PAGE)}
            accept = _METADATA_ONLY if metadata_only else "application/json"
            while True:
                page = await self._json("GET", path, params=params, accept=accept)
                yield page
                if not page["metadata"].get("continue"):
                    return
                params["continue"] = page["metadata"]["continue"]

        return Listing(pages())

    @asynccontextmanager
    async def lines(
        self, path: str, params: Mapping[str, str], seconds: float
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        """The lines of a streamed response, for at most so many seconds."""
        with _as_kube_error("GET", path):
            async with await self._send("GET", path, seconds, params=params) as response:
                yield _split_lines(response.content)

    async def _json(
        self,
        method: str,
        path: str,
        body: Body | Sequence[Body] | None = None,
        *,
        params: Mapping[str, str] | None = None,
        content_type: str = "application/json",
        accept: str = "application/json",
    ) -> Body:
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": content_type, "Accept": accept}
        with _as_kube_error(method, path):
            sending = self._send(method, path, self._timeout, params=params, data=data, headers=headers)
            async with await sending as response:
                answer: Body = json.loads(await response.read())
                return answer

    async def _send(self, method: str, path: str, seconds: float, **request: Any) -> aiohttp.ClientResponse:
        await self.wait_until_unthrottled()
        timeout = aiohttp.ClientTimeout(total=seconds)
        response = await self._session.request(method, self.server + path, timeout=timeout, **request)
        if response.ok:
            return response
        async with response:
            if response.status == HTTPStatus.TOO_MANY_REQUESTS:
                asked = response.headers.get("Retry-After", "")
                self._quiet_until = time.monotonic() + min(
                    int(asked) if asked.isdigit() else 1, self._longest_pause
                )
            raise api_error_for(response.status, _message(await response.read()) or f"HTTP {response.status}")


def api_error_for(status: int, message: str) -> ApiError:
    if status == HTTPStatus.NOT_FOUND:
        return (NotFoundError if '"' in message else KindMissingError)(status, message)
    return (ConflictError if status == HTTPStatus.CONFLICT else ApiError)(status, message)


def _message(answer: bytes) -> str:
    try:
        return str(json.loads(answer)["message"])
    except (ValueError, KeyError, TypeError):
        return answer.decode(errors="replace").strip()


@contextmanager
def _as_kube_error(method: str, path: str) -> Iterator[None]:
    try:
        yield
    except (aiohttp.ClientError, OSError, json.JSONDecodeError) as error:
        raise KubeError(f"{method} {path}: {str(error) or 'timed out'}") from error


async def _split_lines(content: aiohttp.StreamReader) -> AsyncIterator[bytes]:
    # aiohttp's own iteration refuses a line as long as a large object's.
    rest = b""
    async for chunk in content.iter_any():
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            yield line
    if rest:
        yield rest
