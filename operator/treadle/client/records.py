"""The Tasks of one namespace and scope: reads and writes that outlast passing faults and take effect once."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from http import HTTPStatus
from typing import TypeVar

from treadle.api.task import Task
from treadle.client import edits
from treadle.client.drafts import Draft
from treadle.client.errors import (
    ForbiddenError,
    InvalidError,
    TaskError,
    TaskExistsError,
    TaskNotFoundError,
    UnavailableError,
)
from treadle.kube.backoff import retry_delay
from treadle.kube.client import (
    ApiError,
    ConflictError,
    KindMissingError,
    KubeClient,
    KubeError,
    NotFoundError,
)
from treadle.kube.resources import TASKS, Body, Resource

T = TypeVar("T")

_SELF_REVIEWS = Resource("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")


class Records:
    def __init__(self, kube: KubeClient, namespace: str, scope: str | None, retry_seconds: float) -> None:
        self.kube = kube
        self.namespace = namespace
        self.scope = scope
        self._retry_seconds = retry_seconds
        self._username: str | None = None
        self._asking_username = asyncio.Lock()

    async def persist(self, request: Callable[[], Awaitable[T]]) -> T:
        """The connection itself holds all requests back for as long as a 429's Retry-After asks."""
        give_up_at, failures = time.monotonic() + self._retry_seconds, 0
        while True:
            try:
                return await request()
            except KubeError as error:
                # A lost race is no fault of the server, so it gets its tries however short the patience.
                raced = isinstance(error, ConflictError) and failures < 5
                if not raced and (not is_passing(error) or time.monotonic() >= give_up_at):
                    raise explained(error) from error
                await asyncio.sleep(retry_delay(failures))
                failures += 1

    def holds(self, body: Body) -> bool:
        return self.scope is None or self.scope in body["spec"].get("scopes", ())

    def not_found(self, name: str) -> TaskNotFoundError:
        within = f" and scope {self.scope}" if self.scope else ""
        return TaskNotFoundError(f"There is no Task {name} in namespace {self.namespace}{within}.")

    async def read(self, name: str) -> Task:
        body = await self.persist(lambda: self._fetch(name))
        if body is None or not self.holds(body):
            raise self.not_found(name)
        return Task.read(body)

    async def made_by(self, name: str, token: str) -> Task | None:
        """The Task, if the request with this token made it."""
        body = await self.persist(lambda: self._fetch(name))
        return Task.read(body) if body and edits.is_from_request(body, token) else None

    async def create(self, draft: Draft, token: str) -> Task:
        name, tried = draft.required_name, False
        manifest = await self._manifest(draft, token)

        async def request() -> Body:
            nonlocal tried
            again, tried = tried, True
            try:
                return await self.kube.create(TASKS, manifest)
            except ConflictError:
                there = await self._fetch(name) if again else None
                if there and edits.is_from_request(there, token):
                    return there
                raise self._taken(name) from None

        return Task.read(await self.persist(request))

    async def change(self, name: str, edit: Callable[[Body], Body]) -> Task:
        async def request() -> Body:
            body = await self._fetch(name)
            if body is None or not self.holds(body):
                raise self.not_found(name)
            return await self._swap(body, edit(body))

        return Task.read(await self.persist(request))

    async def create_or_change(self, draft: Draft, token: str, edit: Callable[[Body], Body]) -> Task:
        async def request() -> Body:
            body = await self._fetch(draft.required_name)
            if body is None:
                return await self.kube.create(TASKS, await self._manifest(draft, token))
            if not self.holds(body):
                raise self._taken(draft.required_name)
            return await self._swap(body, edit(body))

        return Task.read(await self.persist(request))

    async def delete(self, task: Task) -> None:
        """Never a namesake that has taken its place."""

        async def request() -> None:
            with suppress(ConflictError):
                await self.kube.delete(TASKS.path(self.namespace, task.metadata.name), uid=task.metadata.uid)

        await self.persist(request)

    async def _fetch(self, name: str) -> Body | None:
        try:
            return await self.kube.get(TASKS.path(self.namespace, name))
        except NotFoundError:
            return None

    async def _swap(self, old: Body, new: Body) -> Body:
        """By resourceVersion. A merge patch would drop nulls in params, and a PUT needs a broader right."""
        if edits.same_json(old, new):
            return old
        try:
            changes = [{"op": "add", "path": f"/{part}", "value": new[part]} for part in ("metadata", "spec")]
            return await self.kube.json_patch(TASKS.path(self.namespace, old["metadata"]["name"]), changes)
        except NotFoundError as error:
            raise ConflictError(HTTPStatus.CONFLICT, "it was deleted meanwhile") from error

    async def _manifest(self, draft: Draft, token: str) -> Body:
        body = edits.created(draft, self.scope, await self._creator(), token)
        body["metadata"]["namespace"] = self.namespace
        return body

    async def _creator(self) -> str | None:
        async with self._asking_username:
            if self._username is None:
                try:
                    review = await self.persist(lambda: self.kube.create(_SELF_REVIEWS, {"metadata": {}}))
                    self._username = review["status"]["userInfo"].get("username", "")
                except ForbiddenError:
                    # A Task needs no creator, and this is no reason to go without the Task.
                    self._username = ""
        return self._username or None

    def _taken(self, name: str) -> TaskExistsError:
        return TaskExistsError(
            f"Task {name} already exists in namespace {self.namespace}. Give this one another name, or none."
        )


def is_passing(error: KubeError) -> bool:
    if not isinstance(error, ApiError) or isinstance(error, ConflictError):
        return True
    return error.is_transient or (error.status >= 500 and not error.too_large)


def explained(error: KubeError) -> TaskError:
    if isinstance(error, ApiError) and error.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return ForbiddenError(str(error))
    if isinstance(error, KindMissingError):
        return UnavailableError(f"The API server does not know Tasks ({error}). Is Treadle installed?")
    if is_passing(error):
        return UnavailableError(f"The API server kept failing: {error}")
    return InvalidError(str(error))
