"""Tells the administrator's webhook of each finished run, at its own pace and never in the loop's way."""

import asyncio
import json
import logging
import os
from collections.abc import Callable
from http import HTTPStatus

import aiohttp

from treadle.api.settings import RunWebhookSettings
from treadle.api.task import Task
from treadle.core.reporting.cloud_events import build_cloud_event
from treadle.kube.backoff import retry_delay

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "TREADLE_WEBHOOK_TOKEN"
_SENDERS = 4
_MAX_BACKLOG_BYTES = 32 * 1024 * 1024
_LONGEST_PAUSE = 30
# These speak of the event itself. Any other failure may be the receiver's, or mended by the administrator.
_FINAL = (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY)


class RunWebhookSender:
    def __init__(self, settings: RunWebhookSettings, changed: Callable[[str], None]) -> None:
        self._url = settings.url
        self._changed = changed
        self._unsent: asyncio.Queue[tuple[str, str, bytes, int]] = asyncio.Queue()
        self._backlog_bytes = 0
        self._sent: dict[str, dict[str, bool]] = {}
        """By Task and run: whether it is delivered, or still on its way."""
        self._left_out: set[str] = set()

    def delivered(self, uid: str, task: Task | None) -> frozenset[str]:
        """Takes on the runs that the Task has marked, and returns those of them that are delivered.

        `task` is None if it is deleted or another replica's.
        """
        if not self._url:
            return frozenset()
        marked = [run for run in task.status.history or () if run.unreported] if task else []
        known, sent = self._sent.pop(uid, {}), {}
        for run in reversed(marked):
            if run.run_id in known:
                sent[run.run_id] = known[run.run_id]
            elif self._backlog_bytes > _MAX_BACKLOG_BYTES:
                if not self._left_out:
                    log.error(
                        "The run webhook's backlog is full; runs that leave a Task's history will be lost"
                    )
                self._left_out.add(uid)
            elif task:
                self._enqueue(uid, run.run_id, json.dumps(build_cloud_event(task, run)).encode())
                sent[run.run_id] = False
        if sent:
            self._sent[uid] = sent
        return frozenset(run_id for run_id, delivered in sent.items() if delivered)

    async def run(self) -> None:
        if not self._url:
            return
        headers = {"Content-Type": "application/cloudevents+json"}
        if token := os.environ.get(TOKEN_VARIABLE, "").strip():
            headers["Authorization"] = f"Bearer {token}"
        async with aiohttp.ClientSession(headers=headers, timeout=aiohttp.ClientTimeout(total=10)) as session:
            await asyncio.gather(*(self._send_all(session) for _ in range(_SENDERS)))

    async def flush(self) -> None:
        await self._unsent.join()

    def _enqueue(self, uid: str, run_id: str, event: bytes) -> None:
        self._backlog_bytes += len(event)
        self._unsent.put_nowait((uid, run_id, event, 0))

    async def _send_all(self, session: aiohttp.ClientSession) -> None:
        in_a_row = 0
        while True:
            uid, run_id, event, failures = await self._unsent.get()
            if fault := await self._send(session, run_id, event):
                in_a_row += 1
                log.warning(
                    "The run webhook failed: %s", fault, extra={"runId": run_id, "failures": failures + 1}
                )
                # To the back, so that one event which the receiver chokes on holds up no other.
                self._unsent.put_nowait((uid, run_id, event, failures + 1))
                await asyncio.sleep(retry_delay(in_a_row, _LONGEST_PAUSE))
            else:
                in_a_row = 0
                self._done(uid, run_id, len(event))
            self._unsent.task_done()

    async def _send(self, session: aiohttp.ClientSession, run_id: str, event: bytes) -> str | None:
        """Returns why it should be sent again, if it should."""
        try:
            async with session.post(self._url, data=event, allow_redirects=False) as response:
                if response.status in _FINAL:
                    log.error(
                        "The run webhook refused an event with %s", response.status, extra={"runId": run_id}
                    )
                return (
                    None if response.status < 300 or response.status in _FINAL else f"HTTP {response.status}"
                )
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            # Its text may quote the URL, which may hold a secret.
            return type(error).__name__

    def _done(self, uid: str, run_id: str, size: int) -> None:
        self._backlog_bytes -= size
        if run_id in self._sent.get(uid, ()):
            self._sent[uid][run_id] = True
            self._changed(uid)
        while self._left_out and self._backlog_bytes < _MAX_BACKLOG_BYTES / 2:
            self._changed(self._left_out.pop())
