"""The client for workers outside the cluster, which run the Tasks of types with `runner: External`.

The operator offers a Task by setting `status.offer`. A worker claims the offer, extends its claim while it
works, and then reports the outcome. Each of those steps is a compare-and-swap on the Task's status.
"""

import asyncio
import os
import secrets
import socket
import time
from collections.abc import Callable, Collection
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Self

from pydantic import ValidationError

from treadle.api.attempt import AttemptContext, AttemptReport
from treadle.api.base import format_validation_error
from treadle.api.task import Task
from treadle.api.task_status import Claim, ExternalReport, Progress, TaskStatus
from treadle.api.task_type import TaskType, TaskTypeSpec
from treadle.client.connection import DurationLike, coerce_to_timedelta, connect_to_cluster
from treadle.core.schedules import windows
from treadle.core.status.runs import build_attempt_context, clear_revoked_claim, get_task_claim
from treadle.core.task import external_claims
from treadle.kube.backoff import retry_delay
from treadle.kube.client import ApiError, ConflictError, KubeError, NotFoundError
from treadle.kube.clock import ServerClock
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.sdk.context import build_progress_report
from treadle.sdk.outcomes import (
    RetryableError,
    build_exception_report,
    build_failure_report,
    build_success_report,
)

_RETRY_SECONDS = 30

_ClaimUpdate = Callable[[TaskStatus, Claim], TaskStatus]


class StaleTokenError(Exception):
    """This worker no longer owns the attempt, and should stop working on it.

    The ownership expired, the Task was cancelled, suspended or deleted, or the outcome was already reported.
    """


@dataclass(frozen=True, slots=True)
class OwnedTask:
    """An attempt that `own` has claimed for this worker."""

    task_type: str
    """The name of the TaskType, which tells the worker what to do."""
    context: AttemptContext
    """The attempt's input, as under any runner: `params`, `state`, `values`, `attempt`, `run_id` and more."""
    owned_until: datetime
    """When the ownership expires, unless the worker calls `extend` first."""

    @property
    def name(self) -> str:
        """The Task's name."""
        return self.context.name

    @property
    def token(self) -> str:
        """Identifies this attempt. Pass it to `extend`, `complete` and the other methods."""
        return self.context.token

    @property
    def params(self) -> dict[str, Any]:
        """The Task's parameters."""
        return self.context.params


class AsyncExternalClient:
    """Claims Tasks for a worker outside the cluster, and reports their outcomes.

        async with AsyncExternalClient("shop") as client:
            for task in await client.own("render", limit=4):
                await client.complete(task.name, task.token, render(task.params))

    After `own`, each method needs only the Task's name and the attempt's token, so a different process can
    call it. These methods raise `StaleTokenError` if the worker no longer owns the attempt. They retry
    temporary failures of the API server for 30 seconds, and then raise `KubeError`.

    Args:
        namespace: The Tasks' namespace. The default is the one that kubectl would use, or the pod's own.
        worker: The name to record in `status.claim.owner`. The default is the host name and process ID.
        kubeconfig: The path of a kubeconfig file. The default is `$KUBECONFIG`, the pod's service account,
            or `~/.kube/config`. Opening the client raises `CredentialsError` if none is found.
        context: The kubeconfig context to use instead of the current one.
    """

    def __init__(
        self,
        namespace: str | None = None,
        *,
        worker: str | None = None,
        kubeconfig: str | None = None,
        context: str | None = None,
    ) -> None:
        self.namespace = namespace or ""
        self.worker = (worker or f"{socket.gethostname()}-{os.getpid()}")[:253]
        self._config_source = kubeconfig, context
        self._clock = ServerClock()
        self._exit_stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        self.kube, self.namespace = await connect_to_cluster(
            self._exit_stack, self.namespace, self._config_source, [self._clock.middleware]
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exit_stack.aclose()

    async def task_type(self, name: str) -> TaskTypeSpec:
        """Returns the spec of the TaskType with this name."""
        return TaskType.read(await self.kube.get(TASK_TYPES.path(self.namespace, name))).spec

    async def own(
        self, types: str | Collection[str], limit: int = 1, duration: DurationLike = "1m"
    ) -> list[OwnedTask]:
        """Claims Tasks that are on offer, in order of priority and then due time.

        This does not wait for an offer, so the list may be empty.

        Args:
            types: The names of one or more TaskTypes.
            limit: The maximum number of Tasks to claim.
            duration: How long the worker owns each Task, as seconds, a timedelta, or a string such as `90s`.
                If this expires before the worker calls `extend` or reports an outcome, the attempt fails.
        """
        own_for = _parse_ownership_duration(duration)
        offered, specs = [], {}
        for name in [types] if isinstance(types, str) else types:
            if tasks := await self._list_offered_tasks(name):
                specs[name] = await self.task_type(name)
                offered += tasks
        owned: list[OwnedTask] = []
        for task in sorted(offered, key=external_claims.offer_sort_key):
            if len(owned) >= limit:
                break
            try:
                if claimed := await self._try_claim(task, own_for):
                    claim = get_task_claim(claimed)
                    context = build_attempt_context(claimed, specs[claim.task_type])
                    owned.append(OwnedTask(claim.task_type, context, claim.deadline))
            except KubeError:
                # If this raised, the caller would never learn of the Tasks that it already owns.
                if not owned:
                    raise
                break
        return owned

    async def extend(
        self, name: str, token: str, duration: DurationLike = "1m", progress: dict[str, Any] | None = None
    ) -> datetime:
        """Keeps the Task for `duration` from now, but not past its timeout. Returns the new expiry time.

        `progress` can have the keys `done`, `total` and `message`, and is shown in the Task's status.
        """
        own_for, report = _parse_ownership_duration(duration), _parse_progress(progress)

        def update(status: TaskStatus, claim: Claim) -> TaskStatus:
            return external_claims.extend_claim(status, claim, self._latest_server_time(), own_for, report)

        return get_task_claim(await self._update_claim(name, token, update, final=False)).deadline

    async def complete(self, name: str, token: str, result: Any = None) -> None:
        """Reports success. `result` is what a handler would return: a value, or a `treadle.Result`.

        Raises `ValueError` if the result is not JSON or is too large to store.
        """
        await self.report(name, token, build_success_report(result))

    async def abort(self, name: str, token: str, message: str) -> None:
        """Fails the run with `message` as its error, even if it has attempts left."""
        await self.report(name, token, build_failure_report(message, retry=False))

    async def retry(self, name: str, token: str, message: str, at: datetime | None = None) -> None:
        """Fails the attempt with `message` as its error.

        If the run has attempts left, the next one is offered at `at`, or by default after the type's backoff.
        """
        await self.report(name, token, build_exception_report(RetryableError(message, at=at)))

    async def abandon(self, name: str, token: str) -> None:
        """Gives up the attempt as if the worker were lost.

        The attempt does not count towards `maxAttempts`, and `onWorkerLoss` decides what happens next.
        """
        await self._return_claim(name, token, ExternalReport(), None)

    async def report(
        self, name: str, token: str, report: dict[str, Any], progress: dict[str, Any] | None = None
    ) -> None:
        """Ends the attempt with a raw report, which has the format of a Job's result file.

        `complete`, `retry` and `abort` are shortcuts for this. `progress` is as in `extend`. Raises
        `ValueError` if the report is invalid.
        """
        try:
            AttemptReport.model_validate(report)
        except ValidationError as error:
            raise ValueError(format_validation_error(error)) from None
        await self._return_claim(name, token, ExternalReport(report=report), _parse_progress(progress))

    async def _list_offered_tasks(self, task_type: str) -> list[Task]:
        selector, tasks = {"fieldSelector": f"status.offer.taskType={task_type}"}, []
        async for body in self.kube.list(TASKS.path(self.namespace), selector):
            # A Task that this release cannot parse must not stop the worker from claiming the others.
            with suppress(ValidationError):
                tasks.append(Task.read(body))
        return [task for task in tasks if external_claims.is_offered(task)]

    async def _try_claim(self, task: Task, own_for: timedelta) -> Task | None:
        """Returns the claimed Task, or None if it can no longer be claimed."""
        if windows.is_window_closed(task, self._latest_server_time(), task.status):
            return None
        token, padded = secrets.token_hex(12), own_for + self._clock.uncertainty()
        status = external_claims.claim_offer(task, self.worker, token, padded, self._clock.now())
        try:
            return await self._write_status(task, status)
        except (ConflictError, NotFoundError):
            return None
        except KubeError:
            # The write may have taken effect although the request failed.
            current = await self._get_task(task.metadata.name)
            if current and _has_claim_token(current, token):
                return current
            raise

    async def _return_claim(
        self, name: str, token: str, outcome: ExternalReport, progress: Progress | None
    ) -> None:
        def update(status: TaskStatus, claim: Claim) -> TaskStatus:
            return external_claims.return_claim(status, claim, outcome, progress)

        await self._update_claim(name, token, update, final=True)

    async def _update_claim(self, name: str, token: str, update: _ClaimUpdate, *, final: bool) -> Task:
        """Applies `update` with a compare-and-swap, and retries conflicts and temporary failures.

        `final` means that the worker has stopped working on the attempt.
        """
        give_up_at, failures, maybe_written = time.monotonic() + _RETRY_SECONDS, 0, False
        while True:
            task = None
            try:
                task = await self._get_task(name)
                if task and (claim := external_claims.find_claim_by_token(task, token)):
                    return await self._write_status(task, update(task.status, claim))
                if task and final and (revoked := task.status.revoked) and revoked.token == token:
                    # The work has stopped, so the next attempt need not wait for this claim's deadline.
                    await self._write_status(task, clear_revoked_claim(task.status))
                elif task and maybe_written and _has_claim_token(task, token):
                    # An earlier try returned the claim, although its response was lost.
                    return task
                raise _stale_token_error(name, task, maybe_written)
            except ConflictError:
                continue
            except KubeError as error:
                rejected = isinstance(error, ApiError) and error.status < 500 and not error.is_transient
                if rejected or time.monotonic() > give_up_at:
                    raise
                failures, maybe_written = failures + 1, maybe_written or task is not None
                await asyncio.sleep(retry_delay(failures))

    async def _get_task(self, name: str) -> Task | None:
        try:
            return Task.read(await self.kube.get(TASKS.path(self.namespace, name)))
        except NotFoundError:
            return None

    async def _write_status(self, task: Task, status: TaskStatus) -> Task:
        return Task.read(await self.kube.replace_status(TASKS, task.metadata, status))

    def _latest_server_time(self) -> datetime:
        """Returns the latest time that the API server's clock could be showing now."""
        return self._clock.now() + self._clock.uncertainty()


def _has_claim_token(task: Task, token: str) -> bool:
    return task.status.claim is not None and task.status.claim.token == token


def _stale_token_error(name: str, task: Task | None, maybe_written: bool) -> StaleTokenError:
    state = f"it is {task.status.phase} ({task.status.reason})" if task else "it has been deleted"
    caveat = " An earlier try of this call may have taken effect." if maybe_written else ""
    return StaleTokenError(f"Task {name} is not owned under this token: {state}.{caveat}")


def _parse_ownership_duration(duration: DurationLike) -> timedelta:
    if (own_for := coerce_to_timedelta(duration)) <= timedelta(0):
        raise ValueError("duration must be longer than zero")
    return own_for


def _parse_progress(progress: dict[str, Any] | None) -> Progress | None:
    return Progress(**build_progress_report(**progress)) if progress else None
