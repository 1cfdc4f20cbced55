"""One run's log lines, from the pods of its Jobs and from among the other lines of pools' workers."""

import asyncio
import json
import re
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from http import HTTPStatus
from typing import Any, Self

from treadle.api import names
from treadle.api.task import Task
from treadle.client.errors import InvalidError, TaskNotFoundError
from treadle.client.records import is_passing
from treadle.core.reporting.run_selection import has_run_ended, latest_run_id, run_start_time, run_to_follow
from treadle.core.status.messages import format_time
from treadle.kube.backoff import cancel_all
from treadle.kube.client import ApiError, KubeClient, KubeError, NotFoundError
from treadle.kube.resources import PODS, TASK_TYPES, TASKS, Body

_LOOK_AGAIN_SECONDS = 0.5
_STREAM_SECONDS = 3600
# A log's times are its node's, and a run's start is the API server's.
_CLOCK_MARGIN = timedelta(minutes=5)


@dataclass(frozen=True, slots=True)
class LogLine:
    time: datetime
    pod: str
    attempt: int | None
    text: str
    """As the pod wrote it."""
    record: Mapping[str, Any] | None = None
    """Its fields, if it is one of the JSON lines that Treadle marks with the run."""

    @classmethod
    def parse(cls, stamped: bytes, pod: str, attempt: int | None, run_id: str) -> Self | None:
        """None for a line with no time, which is a remark of the kubelet's."""
        time, _, text = stamped.decode(errors="replace").removesuffix("\r").partition(" ")
        try:
            written_at = datetime.fromisoformat(time)
        except ValueError:
            return None
        with suppress(ValueError, RecursionError):
            if text.startswith("{") and (record := json.loads(text)).get("runId") == run_id:
                return cls(written_at, pod, record.get("attempt", attempt), text, record)
        return cls(written_at, pod, attempt, text)

    @property
    def message(self) -> str:
        """For people: what was printed, or a logger's level, message, own fields and traceback."""
        if self.record is None or "message" not in self.record:
            return self.text
        fields = {
            k: v for k, v in self.record.items() if k not in ("time", "logger", "runId", "task", "attempt")
        }
        words = [str(fields.pop(key)) for key in ("level", "message") if key in fields]
        traceback = f"\n{fields.pop('exc_info')}" if "exc_info" in fields else ""
        words += [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in fields.items()]
        return " ".join(words) + traceback


async def run_log(
    kube: KubeClient, task: Task, run_id: str | None = None, *, follow: bool = False
) -> AsyncGenerator[LogLine]:
    """The lines of a run, by default the latest, over all its attempts and stages. Raises KubeError.

    With `follow` it waits for a run that is still to come, and ends when the run does.
    """
    if run_id is not None and not re.fullmatch("[0-9a-f]{16}", run_id):
        raise InvalidError("run: must be a run's id, which is 16 hexadecimal digits, as in the history")
    first_seen = task
    while follow and not (run_id := run_id or run_to_follow(task, first_seen)):
        await asyncio.sleep(_LOOK_AGAIN_SECONDS)
        task = await _afresh(kube, task)
    if not (run_id := run_id or latest_run_id(task)):
        return
    pods = _Pods(kube, run_id)
    for line in await pods.unread(task):
        yield line
    if follow and not has_run_ended(task, run_id):
        async with aclosing(pods.follow(task)) as lines:
            async for line in lines:
                yield line


def why_no_lines(task: Task, run_id: str | None = None) -> str:
    """What to tell somebody for whom `run_log` gave nothing."""
    if not (run_id := run_id or latest_run_id(task)):
        return f"Task {task.metadata.name} has not started. {task.status.message}"
    return (
        f"Run {run_id} has no lines in any pod. A Job's stay for a while and a worker's go with the worker; "
        "an external worker keeps its own."
    )


class _PodLog:
    """Gives each line once, however often it is read."""

    def __init__(self, kube: KubeClient, pod: Body, run_id: str, since: datetime | None) -> None:
        about = pod["metadata"]
        self.exhausted = False
        self._kube = kube
        self._name = about["name"]
        self._path = PODS.path(about["namespace"], about["name"], "log")
        self._run_id = run_id
        self._shared = names.RUN_ID_LABEL not in about["labels"]
        self._attempt = None if self._shared else int(about["labels"][names.ATTEMPT_LABEL])
        self._params = {"container": names.WORK_CONTAINER, "timestamps": "true"}
        if since and self._shared:
            self._params["sinceTime"] = format_time(since - _CLOCK_MARGIN)
        self._last: LogLine | None = None

    async def read(self, give: Callable[[LogLine], None], *, follow: bool, ended: bool) -> None:
        mark, behind = self._run_id.encode() if self._shared else b"", self._last
        params = self._params | {"follow": str(follow).lower()}
        try:
            async with self._kube.lines(self._path, params, _STREAM_SECONDS) as lines:
                async for stamped in lines:
                    line = mark in stamped and LogLine.parse(stamped, self._name, self._attempt, self._run_id)
                    if not line or (self._shared and line.record is None):
                        continue
                    if behind and line.time <= behind.time:
                        behind = None if line == behind else behind
                        continue
                    behind, self._last = None, line
                    give(line)
        except ApiError as error:
            # The pod or its container has gone since it was listed.
            if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.BAD_REQUEST):
                raise
        self.exhausted = ended


class _Pods:
    """Those in which one run may have written."""

    def __init__(self, kube: KubeClient, run_id: str) -> None:
        self._kube = kube
        self._run_id = run_id
        self._logs: dict[str, _PodLog] = {}
        self._hosts: dict[str, str] = {}

    async def unread(self, task: Task) -> list[LogLine]:
        lines: list[LogLine] = []
        for log, ended in await self._readable(task):
            await log.read(lines.append, follow=False, ended=ended)
        return sorted(lines, key=lambda line: line.time)

    async def follow(self, task: Task) -> AsyncGenerator[LogLine]:
        arrived: asyncio.Queue[LogLine | None] = asyncio.Queue()
        streaming = asyncio.create_task(self._stream_until_over(task, arrived.put_nowait))
        streaming.add_done_callback(lambda _: arrived.put_nowait(None))
        try:
            while line := await arrived.get():
                yield line
            # A worker's log does not end with the run, so only a last read shows that nothing is left.
            for line in await self.unread(streaming.result()):
                yield line
        finally:
            await cancel_all([streaming])

    async def _stream_until_over(self, task: Task, give: Callable[[LogLine], None]) -> Task:
        streams: dict[_PodLog, asyncio.Task[None]] = {}
        try:
            while not has_run_ended(task, self._run_id):
                try:
                    for log in [log for log, stream in streams.items() if stream.done()]:
                        streams.pop(log).result()
                    for log, ended in await self._readable(task):
                        if log not in streams:
                            streams[log] = asyncio.create_task(log.read(give, follow=True, ended=ended))
                except KubeError as error:
                    if not is_passing(error):
                        raise
                await asyncio.sleep(_LOOK_AGAIN_SECONDS)
                task = await _afresh(self._kube, task)
            return task
        finally:
            await cancel_all(list(streams.values()))

    async def _readable(self, task: Task) -> list[tuple[_PodLog, bool]]:
        """Each with whether its container has ended."""
        selectors = [f"{names.TASK_UID_LABEL}={task.metadata.uid},{names.RUN_ID_LABEL}={self._run_id}"]
        if hosts := await self._pool_hosts(task):
            selectors.append(f"{names.TASK_TYPE_LABEL} in ({','.join(hosts)}),!{names.RUN_ID_LABEL}")
        found = []
        for selector in selectors:
            async for pod in self._kube.list(PODS.path(task.metadata.namespace), {"labelSelector": selector}):
                state = _work_state(pod)
                fresh = _PodLog(self._kube, pod, self._run_id, run_start_time(task, self._run_id))
                log = self._logs.setdefault(pod["metadata"]["uid"], fresh)
                if state.keys() & {"running", "terminated"} and not log.exhausted:
                    found.append((log, "terminated" in state))
        return found

    async def _pool_hosts(self, task: Task) -> list[str]:
        """As label values: the types whose workers would do this Task's work, if it is pooled."""
        parts = (task.spec, *(task.spec.stages or ()), *(task.status.stages or ()))
        for name in {part.task_type for part in parts if part.task_type} - self._hosts.keys():
            with suppress(NotFoundError):
                spec = (await self._kube.get(TASK_TYPES.path(task.metadata.namespace, name)))["spec"]
                self._hosts[name] = names.label_value(spec.get("pool", {}).get("sharedWith", name))
        return sorted(set(self._hosts.values()))


def _work_state(pod: Body) -> Body:
    containers = pod["status"].get("containerStatuses", ())
    return next((each["state"] for each in containers if each["name"] == names.WORK_CONTAINER), {})


async def _afresh(kube: KubeClient, task: Task) -> Task:
    """As it was, if the API server is away for the moment."""
    about = task.metadata
    try:
        fresh = Task.read(await kube.get(TASKS.path(about.namespace, about.name)))
    except KubeError as error:
        if is_passing(error):
            return task
        if not isinstance(error, NotFoundError):
            raise
    else:
        if fresh.metadata.uid == about.uid:
            return fresh
    raise TaskNotFoundError(f"Task {about.name} was deleted while its log was followed.")
