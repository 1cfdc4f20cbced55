"""What the page may ask for, and ask to be done."""

import json
import re
import secrets
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from aiohttp import web
from pydantic import BaseModel

from treadle.api.names import RESET_ANNOTATION, RUN_NOW_ANNOTATION
from treadle.client import InvalidError, TaskNotFoundError, drafts, edits, logs, replicas
from treadle.client.records import Records
from treadle.dashboard.cache import Cache
from treadle.dashboard.details import details
from treadle.dashboard.listing import Query, select, task_list
from treadle.dashboard.queues import queue_loads
from treadle.dashboard.rows import Row, seconds
from treadle.dashboard.timeline import timeline
from treadle.kube.resources import Body

_RETRY_SECONDS = 2
_LOG_LINES = 1000
# A terminal's colours and cursor moves, which would be litter in a page.
_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_EDITS: dict[str, Callable[..., Body]] = {
    "run-now": partial(edits.asked_to_run, annotation=RUN_NOW_ANNOTATION),
    "reset": partial(edits.asked_to_run, annotation=RESET_ANNOTATION),
    "resume": edits.resumed,
    "suspend": lambda body, token: edits.suspended(body),
    "cancel": lambda body, token: edits.cancelled(body),
}


class Message(BaseModel):
    stage: str
    message: str
    """JSON, as it was typed."""


class Routes:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache

    def table(self) -> list[web.RouteDef]:
        task = "/api/tasks/{namespace}/{name}"
        return [
            web.get("/api/session", self.session),
            web.get("/api/{view:tasks|timeline|graph}", self.filtered),
            web.get("/api/queues", self.queues),
            web.get("/api/replicas", self.replicas),
            web.post("/api/replicas/{name}/{action:cordon|uncordon}", self.cordon),
            web.get(task, self.task),
            web.get(f"{task}/logs", self.logs),
            web.post(f"{task}/send", self.send),
            web.post(f"{task}/delete", self.delete),
            web.post(f"{task}/{{action:{'|'.join(_EDITS)}}}", self.edit),
        ]

    async def session(self, request: web.Request) -> web.Response:
        cache, fault = self._cache, self._cache.task_watch.error
        return web.json_response(
            {
                "server": cache.kube.server.partition("://")[2],
                "namespace": cache.namespace,
                "synced": cache.task_watch.synced.is_set(),
                "problems": [f"Tasks cannot be watched, so this may be out of date: {fault}"]
                if fault
                else [],
            }
        )

    async def filtered(self, request: web.Request) -> web.Response:
        query = Query.model_validate(dict(request.query))
        rows, facets = select(list(self._cache.tasks), query)
        match request.match_info["view"]:
            case "timeline":
                view = timeline(rows, query, datetime.now(UTC))
            case "graph":
                view = self._cache.graph().shown(rows, query.around)
            case _:
                view = task_list(rows, query)
        return web.json_response(view | {"facets": facets})

    async def queues(self, request: web.Request) -> web.Response:
        cache = self._cache
        faults = {"Capacities": cache.why_no_settings, "TaskTypes": cache.type_watch.error}
        return web.json_response(
            {
                "queues": queue_loads(cache.tasks, cache.types, cache.settings),
                "notes": [f"{what} cannot be read: {why}" for what, why in faults.items() if why],
            }
        )

    async def replicas(self, request: web.Request) -> web.Response:
        namespace = self._cache.lease_namespace
        found = await replicas.list_replicas(self._cache.kube, namespace)
        shown = [
            {
                "name": replica.name,
                "queues": replica.queues,
                "cordoned": replica.cordoned,
                "silent": not replica.is_live(datetime.now(UTC)),
                "renewedAt": seconds(replica.renewed_at),
            }
            for replica in found
        ]
        return web.json_response({"namespace": namespace, "replicas": shown})

    async def cordon(self, request: web.Request) -> web.Response:
        mark = replicas.cordon if request.match_info["action"] == "cordon" else replicas.uncordon
        await mark(self._cache.kube, request.match_info["name"], self._cache.lease_namespace)
        return web.json_response({})

    async def task(self, request: web.Request) -> web.Response:
        return web.json_response(details(self._row(request), self._cache.tasks))

    async def logs(self, request: web.Request) -> web.Response:
        task, run = self._row(request).task, request.query.get("run")
        last: deque[logs.LogLine] = deque(maxlen=_LOG_LINES)
        async for line in logs.run_log(self._cache.kube, task, run):
            last.append(line)
        note = None if last else logs.why_no_lines(task, run)
        if len(last) == _LOG_LINES:
            note = f"These are the last {_LOG_LINES:,} lines. `treadle logs` prints them all."
        lines = [f"{line.time.astimezone():%X}  {_ESCAPES.sub('', line.message)}" for line in last]
        return web.json_response({"lines": lines, "note": note})

    async def edit(self, request: web.Request) -> web.Response:
        return await self._change(request, _EDITS[request.match_info["action"]])

    async def send(self, request: web.Request) -> web.Response:
        sent = Message.model_validate_json(await request.read())
        try:
            message = json.loads(sent.message)
        except (ValueError, RecursionError) as error:
            raise InvalidError(f'message: must be JSON, such as {{"approved": true}} ({error})') from None
        edit = partial(edits.with_message, stage=sent.stage, message=drafts.plain(message, "message"))
        return await self._change(request, edit)

    async def delete(self, request: web.Request) -> web.Response:
        row = self._row(request)
        await self._records(row).delete(row.task)
        return web.json_response({})

    async def _change(self, request: web.Request, edit: Callable[..., Body]) -> web.Response:
        row = self._row(request)
        await self._records(row).change(row.task.metadata.name, partial(edit, token=secrets.token_hex(8)))
        return web.json_response({})

    def _records(self, row: Row) -> Records:
        """On the one connection: a new one could follow a changed kubeconfig to another cluster."""
        return Records(self._cache.kube, row.task.metadata.namespace, None, _RETRY_SECONDS)

    def _row(self, request: web.Request) -> Row:
        """Only a name from the cache goes on to the API server, so a request cannot reach past `-n`."""
        namespace, name = request.match_info["namespace"], request.match_info["name"]
        if row := self._cache.tasks.get_by_name(namespace, name):
            return row
        raise TaskNotFoundError(f"The dashboard sees no Task {name} in namespace {namespace}.")
