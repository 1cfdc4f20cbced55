"""The client of the External runner: own Tasks, extend that, and return them."""

import asyncio
import os
import secrets
import socket
import time
from collections.abc import Callable, Collection
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Self

from pydantic import ValidationError

from treadle.api.attempt import AttemptContext, AttemptReport
from treadle.api.base import copy_with, format_validation_error
from treadle.api.task import Task
from treadle.api.task_status import Claim, ExternalReport, Progress, TaskStatus
from treadle.api.task_type import TaskType, TaskTypeSpec
from treadle.client.connection import Span, connect, read_span
from treadle.core.schedules import windows
from treadle.core.status.runs import build_attempt_context, claim_of
from treadle.core.task import external_claims
from treadle.kube.backoff import retry_delay
from treadle.kube.client import ApiError, ConflictError, KubeError, NotFoundError
from treadle.kube.clock import ServerClock
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.sdk.context import progress_report
from treadle.sdk.outcomes import RetryableError, failure, report_of_error, storable_report

_PERSIST_SECONDS = 30


class StaleTokenError(Exception):
    """The attempt is no longer this worker's: it expired, was stopped, or was returned already."""


@dataclass(frozen=True, slots=True)
class OwnedTask:
    task_type: str
    context: AttemptContext
    """What work sees under any runner: `params`, `state`, `values`, `attempt`, `run_id` and the rest."""
    owned_until: datetime

    @property
    def name(self) -> str:
        return self.context.name

    @property
    def token(self) -> str:
        return self.context.token

    @property
    def params(self) -> dict[str, Any]:
        return self.context.params


class AsyncExternalClient:
    """Use it with `async with`. A name and a token are all that the later calls need, from any process."""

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
        self._source = kubeconfig, context
        self._clock = ServerClock()
        self._resources = AsyncExitStack()

    async def __aenter__(self) -> Self:
        self.kube, self.namespace = await connect(
            self._resources, self.namespace, self._source, [self._clock.middleware]
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._resources.aclose()

    async def task_type(self, name: str) -> TaskTypeSpec:
        return TaskType.read(await self.kube.get(TASK_TYPES.path(self.namespace, name))).spec

    async def own(
        self, types: str | Collection[str], limit: int = 1, duration: Span = "1m"
    ) -> list[OwnedTask]:
        """Takes up to `limit` of the Tasks now on offer, by priority and then due time."""
        span = _span(duration)
        offers, specs = [], {}
        for name in [types] if isinstance(types, str) else types:
            selector = {"fieldSelector": f"status.offer.taskType={name}"}
            listed = [_readable(body) async for body in self.kube.list(TASKS.path(self.namespace), selector)]
            if found := list(filter(external_claims.is_offered, filter(None, listed))):
                specs[name] = await self.task_type(name)
                offers += found
        owned: list[OwnedTask] = []
        for task in sorted(offers, key=external_claims.offer_sort_key):
            if len(owned) >= limit:
                break
            try:
                if mine := await self._take(task, span):
                    claim = claim_of(mine)
                    owned.append(
                        OwnedTask(
                            claim.task_type,
                            build_attempt_context(mine, specs[claim.task_type]),
                            claim.deadline,
                        )
                    )
            except KubeError:
                # Raising would strand those that are owned already.
                if not owned:
                    raise
                break
        return owned

    async def extend(
        self, name: str, token: str, duration: Span = "1m", progress: dict[str, Any] | None = None
    ) -> datetime:
        """Owns the Task for `duration` from now, but not past its timeout. Returns until when."""
        span, report = _span(duration), _progress(progress)

        def change(status: TaskStatus, claim: Claim) -> TaskStatus:
            return external_claims.extend_claim(status, claim, self._latest_now(), span, report)

        return claim_of(await self._change(name, token, change)).deadline

    async def complete(self, name: str, token: str, result: Any = None) -> None:
        """`result` is what a handler would return: a value, or a `treadle.Result`."""
        await self.report(name, token, storable_report(result))

    async def abort(self, name: str, token: str, message: str) -> None:
        """Fails the run, whatever attempts are left."""
        await self.report(name, token, failure(message, retry=False))

    async def retry(self, name: str, token: str, message: str, at: datetime | None = None) -> None:
        """Fails the attempt. The next, if one is left, is offered at `at` or after the type's backoff."""
        await self.report(name, token, report_of_error(RetryableError(message, at=at)))

    async def abandon(self, name: str, token: str) -> None:
        """Gives the attempt up unspent, as a lost worker: `onWorkerLoss` says what follows."""
        await self._return(name, token, ExternalReport(), None)

    async def report(
        self, name: str, token: str, report: dict[str, Any], progress: dict[str, Any] | None = None
    ) -> None:
        """Returns the Task with anything that a result file may hold."""
        try:
            AttemptReport.model_validate(report)
        except ValidationError as error:
            raise ValueError(format_validation_error(error)) from None
        await self._return(name, token, ExternalReport(report=report), _progress(progress))

    async def _return(
        self, name: str, token: str, outcome: ExternalReport, progress: Progress | None
    ) -> None:
        await self._change(
            name,
            token,
            lambda status, claim: external_claims.return_claim(status, claim, outcome, progress),
            final=True,
        )

    async def _take(self, task: Task, span: timedelta) -> Task | None:
        token = secrets.token_hex(12)
        if windows.is_closed(task, self._latest_now(), task.status):
            return None
        status = external_claims.claim_offer(
            task, self.worker, token, span + self._clock.doubt(), self._clock.now()
        )
        try:
            return await self._write(task, status)
        except (ConflictError, NotFoundError):
            return None
        except KubeError:
            # The write may have been made all the same.
            current = await self._read(task.metadata.name)
            if current and current.status.claim and current.status.claim.token == token:
                return current
            raise

    async def _change(
        self, name: str, token: str, change: Callable[[TaskStatus, Claim], TaskStatus], *, final: bool = False
    ) -> Task:
        """A compare-and-swap, made again while others write or the API server is briefly away."""
        give_up_at, failures, maybe_written = time.monotonic() + _PERSIST_SECONDS, 0, False
        while True:
            task = None
            try:
                task = await self._read(name)
                if task and (claim := external_claims.claim_for_token(task, token)):
                    return await self._write(task, change(task.status, claim))
                if task and final and (revoked := task.status.revoked) and revoked.token == token:
                    # The work has stopped, so the Task need not wait for the deadline to run again.
                    await self._write(task, copy_with(task.status, revoked=None))
                elif task and task.status.claim and task.status.claim.token == token and maybe_written:
                    return task
                doubt = " An earlier try of this call may have been stored." * maybe_written
                raise StaleTokenError(_why_stale(name, task) + doubt)
            except ConflictError:
                continue
            except KubeError as error:
                if time.monotonic() > give_up_at or (
                    isinstance(error, ApiError) and error.status < 500 and not error.is_transient
                ):
                    raise
                failures, maybe_written = failures + 1, maybe_written or task is not None
                await asyncio.sleep(retry_delay(failures))

    async def _read(self, name: str) -> Task | None:
        try:
            return Task.read(await self.kube.get(TASKS.path(self.namespace, name)))
        except NotFoundError:
            return None

    async def _write(self, task: Task, status: TaskStatus) -> Task:
        return Task.read(await self.kube.replace_status(TASKS, task.metadata, status))

    def _latest_now(self) -> datetime:
        return self._clock.now() + self._clock.doubt()


def _readable(body: dict[str, Any]) -> Task | None:
    """One Task that is too new for this release must not keep the others from being owned."""
    try:
        return Task.read(body)
    except ValidationError:
        return None


def _why_stale(name: str, task: Task | None) -> str:
    now = f"it is {task.status.phase} ({task.status.reason})" if task else "it has been deleted"
    return f"Task {name} is not owned under this token: {now}."


def _span(duration: Span) -> timedelta:
    span = read_span(duration)
    if span <= timedelta(0):
        raise ValueError("duration must be longer than zero")
    return span


def _progress(report: dict[str, Any] | None) -> Progress | None:
    return Progress(**progress_report(**report)) if report else None
