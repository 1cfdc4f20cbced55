"""`treadle worker`: the external client's loop round handlers, with the isolation of a pool's worker."""

import asyncio
import base64
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any

from treadle.api.task import Task
from treadle.client.external import AsyncExternalClient, OwnedTask, StaleTokenError
from treadle.core.task.external_claims import is_offered
from treadle.kube.backoff import cancel_all, retry_until_success, wait_and_clear
from treadle.kube.cache import ObjectCache
from treadle.kube.client import KubeError
from treadle.kube.informer import Informer
from treadle.kube.resources import TASKS
from treadle.kube.store import KubernetesStore
from treadle.sdk.outcomes import failure
from treadle.worker.protocol import How
from treadle.worker.supervisor import Supervisor

log = logging.getLogger(__name__)

_WATCH_SECONDS = 20
_IMPORT_SECONDS = 600


@dataclass(frozen=True, slots=True)
class Duty:
    handler: str
    limit: int
    """The most Tasks of the type at once."""


@dataclass(slots=True)
class _Attempt:
    owned: OwnedTask
    safe_until: float
    """By the event loop's clock. It is counted from before the request, so the ownership lasts no less."""
    stop: asyncio.Future[How] = field(default_factory=asyncio.Future)
    progress: dict[str, Any] | None = None
    news: asyncio.Event = field(default_factory=asyncio.Event)
    """Set when there is something to tell the API server, or to ask it."""

    def note_progress(self, report: dict[str, Any]) -> None:
        self.progress = report
        self.news.set()

    def ask_to_stop(self, how: How) -> None:
        if not self.stop.done():
            self.stop.set_result(how)


class ExternalWorker:
    def __init__(
        self, client: AsyncExternalClient, duties: Mapping[str, Duty], own_for: timedelta, grace: timedelta
    ) -> None:
        self._client = client
        self._duties = duties
        self._own_seconds = own_for.total_seconds()
        self._supervisor = Supervisor(grace.total_seconds())
        self._attempts: dict[asyncio.Task[None], _Attempt] = {}
        self._wake = {name: asyncio.Event() for name in duties}
        self._draining = asyncio.Event()

    def drain(self) -> None:
        """Takes no more, and ends when its attempts have. Asked twice, it stops them and gives them back."""
        if self._draining.is_set():
            for attempt in self._attempts.values():
                attempt.ask_to_stop(How.ABANDONED)
        log.info("Draining; signal again to stop the running attempts")
        self._draining.set()

    async def run(self) -> None:
        """Raises StartError if a handler cannot be imported."""
        background: list[asyncio.Task[None]] = []
        try:
            for duty in self._duties.values():
                await self._supervisor.prepare(duty.handler)
            background += map(asyncio.create_task, (self._supervisor.tend(), *map(self._watch, self._duties)))
            log.info("Ready", extra={"types": list(self._duties), "namespace": self._client.namespace})
            serving = [asyncio.create_task(self._serve(name)) for name in self._duties]
            await self._draining.wait()
            for wake in self._wake.values():
                wake.set()
            await asyncio.gather(*serving)
            await asyncio.gather(*self._attempts)
        finally:
            await cancel_all(background)
            await self._supervisor.close()

    async def _watch(self, task_type: str) -> None:
        """Offers and stops are seen at once. Only the client's own reads are acted on."""

        def changed(old: Task | None, new: Task | None) -> None:
            if new and is_offered(new):
                self._wake[task_type].set()
            task = new or old
            token = (
                new.status.claim.token
                if new and new.status.claim and not new.metadata.deletion_timestamp
                else None
            )
            for attempt in self._attempts.values():
                if task and attempt.owned.name == task.metadata.name and attempt.owned.token != token:
                    attempt.news.set()

        store = KubernetesStore(self._client.kube)

        async def watch(field: str) -> None:
            selector = {"fieldSelector": f"status.{field}.taskType={task_type}"}
            cache = ObjectCache(store, TASKS, Task.read, changed, keep_tombstones=False)
            await Informer(cache, self._client.namespace, selector, _WATCH_SECONDS).run()

        await asyncio.gather(watch("offer"), watch("claim"))

    async def _serve(self, task_type: str) -> None:
        while not self._draining.is_set():
            busy = sum(attempt.owned.task_type == task_type for attempt in self._attempts.values())
            pause = _WATCH_SECONDS
            if (free := self._duties[task_type].limit - busy) > 0:
                safe_until = _now() + self._own_seconds
                try:
                    for owned in await self._client.own(task_type, free, self._own_seconds):
                        self._begin(_Attempt(owned, safe_until))
                except Exception as error:
                    log.warning("Could not own Tasks: %s", error, exc_info=not isinstance(error, KubeError))
                    pause = 2
            await wait_and_clear(self._wake[task_type], pause)

    def _begin(self, attempt: _Attempt) -> None:
        running = asyncio.create_task(self._carry_out(attempt))
        self._attempts[running] = attempt
        running.add_done_callback(self._end)

    def _end(self, running: asyncio.Task[None]) -> None:
        self._wake[self._attempts.pop(running).owned.task_type].set()

    async def _carry_out(self, attempt: _Attempt) -> None:
        owned, ended = attempt.owned, await self._work(attempt)
        fields = {"task": owned.name, "runId": owned.context.run_id}
        try:
            await retry_until_success(partial(self._return, owned, ended), f"return Task {owned.name}")
            log.info("The attempt ended: %s", ended["how"], extra=fields)
        except StaleTokenError as error:
            log.info("The attempt's outcome was refused. %s", error, extra=fields)

    async def _work(self, attempt: _Attempt) -> dict[str, Any]:
        owned = attempt.owned
        try:
            # Owning the rest of its batch may have used its time up.
            while attempt.safe_until - _now() < self._own_seconds / 3:
                await self._extend(attempt)
        except StaleTokenError:
            return {"how": How.STOPPED}
        order = {
            "handler": self._duties[owned.task_type].handler,
            "context": owned.context.manifest(),
            "timeout": owned.context.timeout_seconds,
            "startTimeout": _IMPORT_SECONDS,
        }
        keeping = asyncio.create_task(self._keep(attempt))
        ended = await self._supervisor.run(order, attempt.stop, attempt.note_progress)
        await cancel_all([keeping])
        return ended

    async def _keep(self, attempt: _Attempt) -> None:
        """Extends the ownership. If that cannot be done in time the work stops, for another may have it."""
        with suppress(StaleTokenError, TimeoutError):
            while True:
                async with asyncio.timeout_at(attempt.safe_until):
                    await wait_and_clear(
                        attempt.news, attempt.safe_until - _now() - self._own_seconds * 2 / 3
                    )
                    await self._extend(attempt)
        attempt.ask_to_stop(How.STOPPED)

    async def _extend(self, attempt: _Attempt) -> None:
        owned, seconds, asked_at = attempt.owned, self._own_seconds, _now()
        extending = partial(self._client.extend, owned.name, owned.token, seconds, attempt.progress)
        await retry_until_success(extending, f"extend Task {owned.name}")
        attempt.safe_until = asked_at + seconds

    async def _return(self, owned: OwnedTask, ended: dict[str, Any]) -> None:
        client, name, token = self._client, owned.name, owned.token
        if ended["how"] == How.RETURNED:
            try:
                await client.report(
                    name, token, json.loads(base64.b64decode(ended["output"])), ended.get("progress")
                )
            except ValueError as error:
                await client.report(
                    name, token, failure(f"What the handler returned cannot be stored: {error}")
                )
        elif ended["how"] == How.UNSTARTABLE:
            await client.retry(name, token, ended["message"])
        elif ended["how"] == How.TIMED_OUT:
            # Most often the operator has recorded this already, and the call only says that the work is dead.
            await client.retry(name, token, "The work was stopped at its timeout.")
        else:
            await client.abandon(name, token)


def _now() -> float:
    return asyncio.get_running_loop().time()
