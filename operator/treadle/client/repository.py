"""Reads and writes the Tasks of one namespace and scope.

Every request is retried after a temporary failure. Each write has a random request ID, so that a write whose
response was lost takes effect only once.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from http import HTTPStatus
from typing import TypeVar

from treadle.api.task import Task
from treadle.client import edits
from treadle.client.api_errors import is_retryable_error, to_task_error
from treadle.client.drafts import Draft, TaskRef, validated_name
from treadle.client.errors import ForbiddenError, TaskExistsError, TaskNotFoundError
from treadle.kube.backoff import retry_delay
from treadle.kube.client import ConflictError, KubeClient, KubeError, NotFoundError
from treadle.kube.resources import TASKS, Body, Resource

T = TypeVar("T")

_MIN_CONFLICT_RETRIES = 5
_SELF_REVIEWS = Resource("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")


def new_request_id() -> str:
    return secrets.token_hex(8)


class TaskRepository:
    """Gets, creates, updates and deletes Tasks. A Task outside `scope` is treated as not found."""

    def __init__(self, kube: KubeClient, namespace: str, scope: str | None, retry_seconds: float) -> None:
        self.kube = kube
        self.namespace = namespace
        self.scope = scope
        self._retry_seconds = retry_seconds
        self._username: str | None = None
        self._username_lock = asyncio.Lock()

    async def retry(self, request: Callable[[], Awaitable[T]]) -> T:
        """Calls `request`, and retries temporary failures with backoff. Raises a `TaskError` if it gives up.

        The Retry-After header of a 429 needs no handling here, because `KubeClient` honours it.
        """
        give_up_at, failures = time.monotonic() + self._retry_seconds, 0
        while True:
            try:
                return await request()
            except KubeError as error:
                # A conflict is not a failure of the server, so it is retried even after the deadline.
                lost_race = isinstance(error, ConflictError) and failures < _MIN_CONFLICT_RETRIES
                if not lost_race and (not is_retryable_error(error) or time.monotonic() >= give_up_at):
                    raise to_task_error(error) from error
                await asyncio.sleep(retry_delay(failures))
                failures += 1

    def is_in_scope(self, body: Body) -> bool:
        return self.scope is None or self.scope in body["spec"].get("scopes", ())

    def not_found_error(self, name: str) -> TaskNotFoundError:
        scope = f" and scope {self.scope}" if self.scope else ""
        return TaskNotFoundError(f"There is no Task {name} in namespace {self.namespace}{scope}.")

    async def get(self, task: TaskRef) -> Task:
        return Task.read(await self.retry(lambda: self._fetch_in_scope(validated_name(task))))

    async def get_if_created_by(self, name: str, request_id: str) -> Task | None:
        body = await self.retry(lambda: self._fetch(name))
        return Task.read(body) if body and edits.has_request_id(body, request_id) else None

    async def create(self, draft: Draft, request_id: str | None = None) -> Task:
        name, request_id, tries = draft.required_name, request_id or new_request_id(), 0
        manifest = await self._build_manifest(draft, request_id)

        async def request() -> Body:
            nonlocal tries
            tries += 1
            try:
                return await self.kube.create(TASKS, manifest)
            except ConflictError:
                # An earlier try may have created the Task, although its response was lost.
                existing = await self._fetch(name) if tries > 1 else None
                if existing and edits.has_request_id(existing, request_id):
                    return existing
                raise self._exists_error(name) from None

        return Task.read(await self.retry(request))

    async def update(self, task: TaskRef, edit: edits.ManifestEdit) -> Task:
        name, request_id = validated_name(task), new_request_id()

        async def request() -> Body:
            body = await self._fetch_in_scope(name)
            return await self._write_if_changed(body, edit(body, request_id))

        return Task.read(await self.retry(request))

    async def create_or_update(self, draft: Draft, edit: edits.ManifestEdit) -> Task:
        name, request_id = draft.required_name, new_request_id()

        async def request() -> Body:
            if (body := await self._fetch(name)) is None:
                return await self.kube.create(TASKS, await self._build_manifest(draft, request_id))
            if not self.is_in_scope(body):
                raise self._exists_error(name)
            return await self._write_if_changed(body, edit(body, request_id))

        return Task.read(await self.retry(request))

    async def delete(self, task: Task) -> None:
        """Deletes the Task. A newer Task with the same name is left alone."""

        async def request() -> None:
            with suppress(ConflictError):
                await self.kube.delete(TASKS.path(self.namespace, task.metadata.name), uid=task.metadata.uid)

        await self.retry(request)

    async def _fetch(self, name: str) -> Body | None:
        try:
            return await self.kube.get(TASKS.path(self.namespace, name))
        except NotFoundError:
            return None

    async def _fetch_in_scope(self, name: str) -> Body:
        body = await self._fetch(name)
        if body is None or not self.is_in_scope(body):
            raise self.not_found_error(name)
        return body

    async def _write_if_changed(self, old: Body, new: Body) -> Body:
        """Writes the metadata and spec. The resourceVersion in the metadata makes this a compare-and-swap.

        It uses a JSON patch: a merge patch would drop nulls in params, and a PUT needs the `update` verb.
        """
        if edits.is_same_json(old, new):
            return old
        patch = [{"op": "add", "path": f"/{key}", "value": new[key]} for key in ("metadata", "spec")]
        try:
            return await self.kube.json_patch(TASKS.path(self.namespace, old["metadata"]["name"]), patch)
        except NotFoundError as error:
            raise ConflictError(HTTPStatus.CONFLICT, "the Task was deleted during the update") from error

    async def _build_manifest(self, draft: Draft, request_id: str) -> Body:
        body = edits.draft_to_manifest(draft, self.scope, await self._get_username(), request_id)
        body["metadata"]["namespace"] = self.namespace
        return body

    async def _get_username(self) -> str | None:
        """Asks the API server, once, who the client is authenticated as."""
        async with self._username_lock:
            if self._username is None:
                try:
                    review = await self.retry(lambda: self.kube.create(_SELF_REVIEWS, {"metadata": {}}))
                    self._username = review["status"]["userInfo"].get("username", "")
                except ForbiddenError:
                    # The creator annotation is optional, so the Task is created without it.
                    self._username = ""
        return self._username or None

    def _exists_error(self, name: str) -> TaskExistsError:
        advice = "Choose another name, or leave the name out to have one generated."
        return TaskExistsError(f"Task {name} already exists in namespace {self.namespace}. {advice}")
