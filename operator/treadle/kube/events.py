"""Kubernetes Events about Tasks. They are a courtesy, so they never hold up or fail the work."""

import asyncio
import logging
import secrets
from datetime import datetime

from treadle.api import names
from treadle.api.limits import truncate
from treadle.api.task import Task
from treadle.core.status.messages import format_time
from treadle.core.task.decision import Event
from treadle.kube.client import KubeClient, KubeError
from treadle.kube.resources import EVENTS, TASKS, Body

log = logging.getLogger(__name__)

_BACKLOG = 1000


class EventRecorder:
    def __init__(self, client: KubeClient, replica: str) -> None:
        self._client = client
        self._replica = replica
        self._unsent: asyncio.Queue[Body] = asyncio.Queue(_BACKLOG)

    def record(self, task: Task, run_id: str, notice: Event, now: datetime) -> None:
        if self._unsent.full():
            return
        about = task.metadata
        self._unsent.put_nowait(
            {
                "metadata": {
                    "name": names.name_with_suffix(about.name, secrets.token_hex(8)),
                    "namespace": about.namespace,
                    "labels": {names.RUN_ID_LABEL: run_id},
                },
                "involvedObject": {
                    "apiVersion": TASKS.api_version,
                    "kind": TASKS.kind,
                    "namespace": about.namespace,
                    "name": about.name,
                    "uid": about.uid,
                },
                "type": "Warning" if notice.warning else "Normal",
                "reason": notice.reason,
                "message": f"{truncate(notice.message, 900)} (run {run_id})",
                "source": {"component": "treadle", "host": self._replica},
                "firstTimestamp": format_time(now),
                "lastTimestamp": format_time(now),
                "count": 1,
            }
        )

    async def run(self) -> None:
        while True:
            event = await self._unsent.get()
            try:
                await self._client.create(EVENTS, event)
            except KubeError as error:
                if "being terminated" not in str(error):
                    log.warning("Could not record an Event: %s", error)
            finally:
                self._unsent.task_done()

    async def flush(self) -> None:
        await self._unsent.join()
