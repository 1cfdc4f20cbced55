"""The dashboard's guards, on a real server of its own, and what its views make of plain Tasks."""

import asyncio
import socket
from urllib.parse import urlsplit

import aiohttp
import pytest

from tests.unit.builders import START, after, make_task_type, metadata
from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.dashboard.cache import Cache
from treadle.dashboard.details import actions_for
from treadle.dashboard.graph import MOST_NODES, Graph
from treadle.dashboard.listing import PAGE_SIZE, Query, select, task_list
from treadle.dashboard.queues import queue_loads
from treadle.dashboard.rows import Row
from treadle.dashboard.server import PortError, listening
from treadle.dashboard.timeline import timeline

TOKEN = {"Authorization": "Bearer {token}"}
DELETE = "/api/tasks/shop/task/delete"


def a_row(name, status=None, labels=None, **spec):
    about = metadata(name, labels=labels or {})
    return Row.of(Task.read({"metadata": about, "spec": {"taskType": "work"} | spec, "status": status or {}}))


def answer(method, path, headers):
    """The cache has no connection, so a request that reached for the cluster would get a 500."""

    async def ask():
        async with listening(Cache(None, "shop", "system")) as url, aiohttp.ClientSession() as session:
            parts = urlsplit(url)
            facts = {"port": parts.port, "token": parts.fragment.removeprefix("token=")}
            stated = {name: value.format(**facts) for name, value in headers.items()}
            async with session.request(method, f"http://{parts.netloc}{path}", headers=stated) as response:
                return response.status, await response.text(), response.headers

    return asyncio.run(ask())


@pytest.mark.parametrize(
    ("method", "path", "headers", "status", "words"),
    [
        ("GET", "/", {}, 200, "<!doctype html>"),
        ("GET", "/api/tasks", TOKEN, 200, '"rows": []'),
        ("GET", "/api/tasks", TOKEN | {"Host": "localhost:{port}"}, 200, '"rows": []'),
        ("GET", "/api/tasks", {}, 401, "whole address"),
        ("GET", "/api/tasks", {"Authorization": "Bearer {token}x"}, 401, "whole address"),
        ("GET", "/api/tasks", {"Authorization": "Bearer é"}, 401, "whole address"),
        ("POST", DELETE, {"Origin": "http://127.0.0.1:{port}"}, 401, "whole address"),
        ("GET", "/", {"Host": "rebound.example:{port}"}, 403, "Host"),
        ("GET", "/api/tasks", TOKEN | {"Host": "localhost.rebound.example:{port}"}, 403, "Host"),
        ("POST", DELETE, TOKEN | {"Origin": "https://other.example"}, 403, "Origin"),
        ("POST", DELETE, TOKEN | {"Origin": "http://127.0.0.1:1"}, 403, "Origin"),
        ("POST", DELETE, TOKEN | {"Origin": "null"}, 403, "Origin"),
        ("OPTIONS", DELETE, {"Origin": "https://other.example"}, 403, "Origin"),
        ("POST", DELETE, TOKEN | {"Origin": "http://127.0.0.1:{port}"}, 404, "no Task task"),
        ("GET", DELETE, TOKEN, 405, "Not Allowed"),
        ("GET", "/..%2fserver.py", TOKEN, 404, "Not Found"),
        ("GET", "/api/tasks?phase=Sleepy", TOKEN, 400, "phase.0: Input should be 'Pending'"),
        ("GET", "/api/timeline?window=0", TOKEN, 400, "window"),
    ],
)
def test_only_its_own_page_with_the_token_is_answered(method, path, headers, status, words):
    got, text, sent = answer(method, path, headers)
    assert (got, words in text) == (status, True), text
    assert "default-src 'none'" in sent["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in sent["Content-Security-Policy"]
    assert "Access-Control-Allow-Origin" not in sent


def test_a_taken_port_is_named():
    async def start(port):
        async with listening(Cache(None, "shop", "system"), port):
            pass

    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(PortError, match="--port"):
        asyncio.run(start(taken.getsockname()[1]))


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ({"q": "MAIL"}, ["mail-1", "mail-2"]),
        ({"q": "mail team!=red"}, ["mail-2"]),
        ({"q": "team=red"}, ["mail-1"]),
        ({"phase": "Failed,Running"}, ["mail-2"]),
        ({"type": "pdf"}, ["report"]),
        ({"namespace": "other"}, []),
    ],
)
def test_filters(query, names):
    rows = [
        a_row("mail-1", labels={"team": "red"}),
        a_row("mail-2", {"phase": "Failed"}),
        a_row("report", taskType=None, stages=[{"name": "draw", "taskType": "pdf"}]),
    ]
    assert [row.task.metadata.name for row in select(rows, Query(**query))[0]] == names


def test_a_page_past_the_end_gives_the_last():
    page = task_list([a_row(f"t-{n:03}") for n in range(PAGE_SIZE + 1)], Query(page=7))
    assert (page["page"], [row["name"] for row in page["rows"]]) == (1, [f"t-{PAGE_SIZE:03}"])


def test_the_timeline_has_the_runs_of_its_period_and_those_under_way():
    def ended(at):
        return {
            "runId": str(at),
            "scheduledAt": START,
            "finishedAt": after(at),
            "outcome": "Failed",
            "attempts": 1,
        }

    rows = [
        a_row("recurring", {"history": [ended(101), ended(70), ended(10)]}),
        a_row("old", {"history": [ended(10)]}),
        a_row("live", {"phase": "Running", "startedAt": START, "runId": "now"}),
    ]
    shown = timeline(rows, Query(window=60), after(100))
    lanes = {lane["name"]: [run["runId"] for run in lane["runs"]] for lane in shown["rows"]}
    assert lanes == {"live": ["now"], "recurring": ["101", "70"]}
    assert [place for place, counts in enumerate(shown["slices"]) if counts] == [30, 59]


def drawn(rows):
    return Graph(rows).shown(rows)


def test_a_wide_fan_is_one_node_and_its_odd_members_stand_apart():
    parts = [a_row(f"part-{n}", {"phase": "Succeeded" if n else "Failed"}) for n in range(500)]
    join = a_row("join", dependsOn=[{"name": row.task.metadata.name} for row in parts])
    shown = drawn([*parts, join, a_row("alone")])
    assert sorted(node["note"] for node in shown["nodes"]) == [
        "Failed",
        "Pending",
        "Succeeded, with 498 more",
    ]
    assert (len(shown["edges"]), shown["more"]) == (2, False)


def test_a_large_graph_is_cut_and_says_so():
    shown = drawn([a_row(f"t-{n}", dependsOn=[{"name": f"t-{n + 1}"}]) for n in range(MOST_NODES + 50)])
    assert (len(shown["nodes"]), len(shown["edges"]), shown["more"]) == (MOST_NODES, MOST_NODES - 1, True)


def test_a_queues_load_is_the_cost_of_its_claims():
    terms = {"epoch": 1, "taskType": "work", "revision": "1", "queue": "mail", "cost": 4, "timeout": "1m"}
    claim = terms | {"maxAttempts": 1, "onWorkerLoss": "Restart", "owner": "one", "token": "t"}
    running = {"phase": "Running", "claim": claim | {"startedAt": START, "deadline": after(60)}}
    rows = [a_row("a", running), a_row("b", running), a_row("c"), a_row("d", {"phase": "Succeeded"})]
    settings = Settings.model_validate({"queues": {"capacity": {"mail": 8}}})
    [queue] = queue_loads(rows, [make_task_type(queue="mail").source], settings)
    assert (queue["name"], queue["used"], queue["capacity"]) == ("mail", 8, 8)
    assert [(each["running"], each["pending"]) for each in queue["types"]] == [(2, 1)]


@pytest.mark.parametrize(
    ("status", "spec", "actions"),
    [
        ({"phase": "Running"}, {}, "run-now suspend reset cancel delete"),
        ({"phase": "Suspended"}, {"suspend": True}, "resume reset cancel delete"),
        ({"phase": "Succeeded"}, {}, "run-now reset delete"),
        ({"phase": "Cancelled"}, {"cancel": True}, "delete"),
    ],
)
def test_only_actions_that_apply_are_offered(status, spec, actions):
    assert actions_for(a_row("task", status, **spec).task) == actions.split()
