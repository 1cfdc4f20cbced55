"""Records Kubernetes Events about Tasks. Events are best effort, so they never delay or fail the work."""

import asyncio
import logging
import secrets
from contextlib import suppress

from treadle.api import names
from treadle.api.limits import truncate
from treadle.api.task import Task
from treadle.core.status.messages import format_time
from treadle.core.task.decision import Event
from treadle.kube.client import ApiError, KubeError
from treadle.kube.clock import Clock
from treadle.kube.resources import EVENTS, TASKS, Body
from treadle.kube.store import Store

log = logging.getLogger(__name__)

_MAX_UNSENT_EVENTS = 1000


class EventRecorder:
    def __init__(self, store: Store, clock: Clock, replica_name: str) -> None:
        self._store = store
        self._clock = clock
        self._replica_name = replica_name
        self._unsent: asyncio.Queue[Body] = asyncio.Queue(_MAX_UNSENT_EVENTS)

    def record(self, task: Task, run_id: str, event: Event) -> None:
        metadata, time = task.metadata, format_time(self._clock.now())
        name = names.name_with_suffix(metadata.name, secrets.token_hex(8))
        subject = {"namespace": metadata.namespace, "name": metadata.name, "uid": metadata.uid}
        body = {
            "metadata": {
                "name": name,
                "namespace": metadata.namespace,
                "labels": {names.RUN_ID_LABEL: run_id},
            },
            "involvedObject": {"apiVersion": TASKS.api_version, "kind": TASKS.kind, **subject},
            "type": "Warning" if event.warning else "Normal",
            "reason": event.reason,
            "message": truncate(event.message, 900) + (f" (run {run_id})" if run_id else ""),
            "source": {"component": "treadle", "host": self._replica_name},
            "firstTimestamp": time,
            "lastTimestamp": time,
            "count": 1,
        }
        with suppress(asyncio.QueueFull):
            self._unsent.put_nowait(body)

    async def run(self) -> None:
        while True:
            body = await self._unsent.get()
            try:
                await self._store.create(EVENTS, body)
            except KubeError as error:
                if not (isinstance(error, ApiError) and "NamespaceTerminating" in error.causes):
                    log.warning("Could not record an Event: %s", error)
            finally:
                self._unsent.task_done()

    async def flush(self) -> None:
        await self._unsent.join()
