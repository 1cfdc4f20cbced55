"""The things that are compared. Each is made by a create, and done when a watch shows it succeeded."""

import asyncio
import json
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

from treadle.kube.backoff import cancel_all
from treadle.kube.client import KubeClient
from treadle.kube.resources import JOBS, TASKS, Body, Resource

FLOOR_TASKS = Resource("floor.treadle.dev/v1alpha1", "Task", "tasks")

# Creates in flight: enough to keep the API server busy.
SENDERS = 16
# The floor's status writes in flight: as many as a default queue lets Treadle have.
WRITERS = 40
_WARM_UP, _SINGLES, _TURN = 20, 500, 50
LEFT_BY_SINGLES = 2 + _WARM_UP + _SINGLES


@dataclass(frozen=True)
class Subject:
    resource: Resource
    spec: Body
    succeeded: Callable[[Body], bool]
    after_create: Callable[[Body], Awaitable[None]] | None = None


def _task_succeeded(status: Body) -> bool:
    if status.get("phase") == "Failed":
        raise RuntimeError(f"a Task failed: {status}")
    return status.get("phase") == "Succeeded"


def tasks_of(task_type: str, **spec: object) -> Subject:
    return Subject(TASKS, {"taskType": task_type, **spec}, _task_succeeded)


def plain_jobs() -> Subject:
    pod = {
        "restartPolicy": "Never",
        "containers": [{"name": "work", "image": "busybox:1.35", "command": ["true"]}],
    }
    return Subject(JOBS, {"template": {"spec": pod}}, lambda status: bool(status.get("succeeded")))


def floor(client: KubeClient, statuses: list[Body]) -> Subject:
    """A bare client that writes what Treadle wrote, with nobody to ask and no work to wait for."""

    async def write_statuses(body: Body) -> None:
        for status in statuses:
            about = body["metadata"]
            metadata = {key: about[key] for key in ("name", "uid", "resourceVersion")}
            body = await client.put(
                FLOOR_TASKS.path(about["namespace"], about["name"], "status"),
                {
                    "apiVersion": body["apiVersion"],
                    "kind": body["kind"],
                    "metadata": metadata,
                    "status": status,
                },
            )

    return Subject(FLOOR_TASKS, {"taskType": "pooled"}, _task_succeeded, write_statuses)


class Trial:
    def __init__(
        self, client: KubeClient, namespace: str, subject: Subject, group: asyncio.TaskGroup
    ) -> None:
        self.statuses: list[Body] = []
        """Those written to the latest object that `one` made."""
        self.writes: Counter[str] = Counter()
        self.last_sent_at = datetime.now(UTC)
        self._client = client
        self._namespace = namespace
        self._subject = subject
        self._group = group
        self._writers = asyncio.Semaphore(WRITERS)
        self._waiting: dict[str, asyncio.Future[float]] = {}

    async def one(self) -> float:
        """Seconds from the create to the success."""
        self.statuses = []
        began = time.perf_counter()
        return await (await self.send()) - began

    async def many(self, count: int, labels: dict[str, str] | None = None) -> float:
        """Seconds from the first create to the last success."""
        began, left, sent = time.perf_counter(), iter(range(count)), []

        async def sender() -> None:
            for _ in left:
                sent.append(await self.send(labels=labels))

        await asyncio.gather(*(sender() for _ in range(SENDERS)))
        return max(await asyncio.gather(*sent)) - began

    async def follow(self, version: str) -> None:
        """The API server ends a watch that falls behind, so this takes up where it left off."""
        path = self._subject.resource.path(self._namespace)
        while True:
            async with self._client.lines(path, {"watch": "true", "resourceVersion": version}, 3600) as lines:
                async for line in lines:
                    event = json.loads(line)
                    version = event["object"]["metadata"]["resourceVersion"]
                    if event["type"] == "MODIFIED":
                        self._see(event["object"]["metadata"]["name"], event["object"]["status"])

    def _see(self, name: str, status: Body) -> None:
        self.writes[name] += 1
        if name in self._waiting:
            self.statuses = [*self.statuses[-9:], status]
            if self._subject.succeeded(status):
                self._waiting.pop(name).set_result(time.perf_counter())

    async def send(
        self, name: str = "", labels: dict[str, str] | None = None, **spec: object
    ) -> asyncio.Future[float]:
        """The future gives the time of its success."""
        subject, name = self._subject, name or f"n{secrets.token_hex(6)}"
        metadata = {"name": name, "namespace": self._namespace, "labels": labels}
        done = self._waiting[name] = asyncio.Future()
        body = await self._client.create(
            subject.resource, {"metadata": metadata, "spec": subject.spec | spec}
        )
        self.last_sent_at = datetime.now(UTC)
        if subject.after_create:
            await self._writers.acquire()
            self._group.create_task(subject.after_create(body)).add_done_callback(
                lambda _: self._writers.release()
            )
        return done


@dataclass(frozen=True)
class Singles:
    pooled: list[float]
    bare: list[float]
    floor: Subject
    """It writes what Treadle was seen to."""


async def pooled_beside_the_floor(client: KubeClient, namespace: str) -> Singles:
    async with trial(client, namespace, tasks_of("pooled")) as pooled:
        # The first waits for a worker, and so is written more often than the second.
        for _ in range(2):
            await pooled.one()
        bare = floor(client, pooled.statuses)
        async with trial(client, namespace, bare) as floored:
            ours, least = await _in_turns(pooled, floored)
    return Singles(ours, least, bare)


async def _in_turns(*trials: Trial) -> list[list[float]]:
    """Times for one at a time. Turns are long, so that little of one trial's work falls in another's."""
    for running in trials:
        for _ in range(_WARM_UP):
            await running.one()
    times: list[list[float]] = [[] for _ in trials]
    for _ in range(_SINGLES // _TURN):
        for seconds, running in zip(times, trials, strict=True):
            seconds.extend([await running.one() for _ in range(_TURN)])
    return times


@asynccontextmanager
async def trial(client: KubeClient, namespace: str, subject: Subject) -> AsyncIterator[Trial]:
    path = subject.resource.path(namespace)
    version = (await client.get(f"{path}?limit=1"))["metadata"]["resourceVersion"]
    async with asyncio.TaskGroup() as group:
        running = Trial(client, namespace, subject, group)
        following = group.create_task(running.follow(version))
        yield running
        await cancel_all([following])
