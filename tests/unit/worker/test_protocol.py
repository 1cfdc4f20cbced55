"""A real worker process on loopback, driven by version 1 of the protocol as docs/reference/worker-protocol.md states it.

`Operator` shares no code with the package, so a change to the wire that would strand older peers fails here.
"""

import base64
import hmac
import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.cluster.harness.waiting import until

SECRET = "correct horse"
HANDLERS = Path(__file__).parents[2] / "handlers"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers run in Linux pods")


class Operator:
    def __init__(self, connection, epoch, secret=SECRET, name="worker-1"):
        self.socket, self._key, self._sent, self._received, self._unread = connection, None, 0, 0, []
        hello = self.receive()
        assert 1 in hello["versions"]
        self.send(type="hello", version=1, nonce="n")
        self._key = hmac.digest(secret.encode(), f"treadle 1 {name} {hello['nonce']} n".encode(), "sha256")
        self.send(type="own", epoch=epoch)

    def frame(self, **message):
        body = json.dumps(message).encode()
        if self._key:
            body = hmac.digest(self._key, b"o" + self._sent.to_bytes(8, "big") + body, "sha256") + body
            self._sent += 1
        return len(body).to_bytes(4, "big") + body

    def send(self, **message):
        self.socket.sendall(self.frame(**message))

    def receive(self):
        """None once the worker has hung up."""
        with suppress(ConnectionError):
            if body := self.socket.recv(int.from_bytes(self._exactly(4), "big"), socket.MSG_WAITALL):
                if self._key:
                    mac, body = body[:32], body[32:]
                    assert mac == hmac.digest(
                        self._key, b"w" + self._received.to_bytes(8, "big") + body, "sha256"
                    )
                    self._received += 1
                return json.loads(body)
        return None

    def expect(self, kind, token=None):
        while not (found := [m for m in self._unread if (m["type"], m.get("token")) == (kind, token)]):
            self._unread.append(self.receive())
        self._unread.remove(found[0])
        return found[0]

    def order(self, token, handler=None, params=None, timeout=60, **more):
        at = "2030-01-01T00:00:00Z"
        context = {"name": token, "namespace": "shop", "runId": f"run-{token}", "attempt": 1, "token": token}
        context |= {
            "params": params or {},
            "state": {},
            "values": more.pop("values", {}),
            "scheduledAt": at,
            "deadline": at,
        }
        work = {"handler": f"cases:{handler}"} if handler else {}
        return {
            "type": "run",
            "token": token,
            "tag": {"of": token},
            "context": context,
            "timeout": timeout,
            "startTimeout": 60,
            **work,
            **more,
        }

    def run(self, *arguments, **options):
        self.send(**self.order(*arguments, **options))

    def report(self, token):
        ended = self.expect("ended", token)
        assert ended["how"] == "returned"
        return json.loads(base64.b64decode(ended["output"]))

    def _exactly(self, count):
        return self.socket.recv(count, socket.MSG_WAITALL)


class Worker:
    def __init__(self, folder, resources, handler="cases:brief", drain=60):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        self.log, self._resources = folder / "log", resources
        settings = {
            "NAME": "worker-1",
            "HANDLER": handler,
            "PORT": f"127.0.0.1:{self._port}",
            "GRACE": "0.3",
            "DRAIN": str(drain),
        }
        env = (
            os.environ
            | {"TREADLE_POOL_SECRET": SECRET}
            | {f"TREADLE_WORKER_{k}": v for k, v in settings.items()}
        )
        log = resources.enter_context(self.log.open("a"))
        command = [sys.executable, "-u", "-m", "treadle.worker", "pool"]
        self.process = resources.enter_context(
            subprocess.Popen(command, cwd=HANDLERS, env=env, stdout=log, stderr=log)
        )
        resources.callback(self.process.kill)

    def dial(self):
        def connect():
            with suppress(ConnectionRefusedError):
                return socket.create_connection(("127.0.0.1", self._port))

        return self._resources.enter_context(until(connect, "the worker to listen"))

    def own(self, epoch=1, **options):
        return Operator(self.dial(), epoch, **options)


@pytest.fixture
def start(tmp_path):
    with ExitStack() as resources:
        yield lambda **options: Worker(tmp_path, resources, **options)


def is_alive(pid):
    return Path(f"/proc/{pid}").exists()


@pytest.mark.parametrize("wrong", [{"secret": "guess"}, {"name": "worker-2"}], ids=str)
def test_a_stranger_gets_nothing_and_does_not_displace_the_owner(start, tmp_path, wrong):
    worker = start()
    owner = worker.own()
    owner.expect("state")
    stranger = worker.own(epoch=99, **wrong)
    with suppress(ConnectionError):
        stranger.run("evil", command=["touch", str(tmp_path / "ran")])
    assert stranger.receive() is None
    worker.dial().sendall(b"GET / HTTP/1.1\r\n\r\n")

    owner.run("good", "echo")
    assert owner.report("good")["result"]["name"] == "good"
    assert list(worker.own(epoch=1).expect("state")["attempts"]) == ["good"]
    assert not (tmp_path / "ran").exists()


def test_a_replayed_frame_ends_the_connection(start):
    owner = start().own()
    ping = owner.frame(type="ping")
    owner.socket.sendall(ping)
    owner.expect("pong")
    owner.socket.sendall(ping)
    assert "pong" not in [message["type"] for message in iter(owner.receive, None)]


def test_a_newer_owner_gets_the_outcomes_and_an_older_one_is_refused(start, tmp_path):
    worker = start()
    first = worker.own(epoch=5)
    first.run("done", "brief")
    first.run("running", "gated", values={"gates": str(tmp_path)})
    outcome = first.expect("ended", "done")

    second = worker.own(epoch=6)
    assert second.expect("state")["attempts"] == {"done": {"of": "done"}, "running": {"of": "running"}}
    assert second.expect("ended", "done") == outcome
    assert worker.own(epoch=5).receive() is None
    second.run("done", "brief")
    second.send(type="from a later release", token="done")
    second.send(type="ack", token="done", novelty=1)
    (tmp_path / "go-running").touch()
    assert second.expect("ended", "running")["progress"] == {"done": 1, "total": 2, "message": "waiting"}
    assert list(worker.own(epoch=6).expect("state")["attempts"]) == ["running"]


@pytest.mark.parametrize(
    ("handler", "how", "ending"),
    [
        ("unruly", "hang", "timedOut"),
        ("unruly", "spin", "timedOut"),
        ("unruly_async", "hang", "timedOut"),
        ("unruly", "crash", "returned"),
        ("unruly", "exit", "returned"),
        ("unruly", "return", "returned"),
    ],
)
def test_an_attempt_is_ended_with_all_it_started_and_its_neighbour_is_not(
    start, tmp_path, handler, how, ending
):
    owner = start(handler=f"cases:{handler}").own()
    owner.run("neighbour", "gated", values={"gates": str(tmp_path)})
    pids = tmp_path / "pids"
    owner.run("unruly", handler, {"how": how, "pids": str(pids)}, timeout=3 if ending == "timedOut" else 60)
    until(lambda: pids.exists() and pids.read_text(), "the handler to start")
    owner.send(type="ping")
    owner.expect("pong")

    ended = owner.expect("ended", "unruly")
    assert ended["how"] == ending
    assert [is_alive(pid) for pid in pids.read_text().split()] == [False, False]
    if ending == "returned":
        assert ("error" in json.loads(base64.b64decode(ended["output"]))) == (how != "return")
    (tmp_path / "go-neighbour").touch()
    assert "result" in owner.report("neighbour")


def test_a_command_is_asked_to_stop_then_killed_and_cannot_signal_its_neighbours(start, tmp_path):
    worker = start(handler="")
    owner = worker.own()
    pid = tmp_path / "pid"
    owner.run(
        "stubborn",
        command=["sh", "-c", f"trap 'echo asked' TERM; echo $$$$ >{pid}; while :; do sleep 1 & wait; done"],
    )
    until(lambda: pid.exists() and pid.read_text(), "the command to start")
    owner.run("violent", command=["sh", "-c", "kill -9 0"])
    assert owner.expect("ended", "violent")["exitCode"] == 137
    assert is_alive(pid.read_text().strip())

    owner.send(type="stop", token="stubborn")
    assert owner.expect("ended", "stubborn")["how"] == "stopped"
    assert not is_alive(pid.read_text().strip())
    assert {
        (line.get("runId"), line["message"]) for line in map(json.loads, worker.log.read_text().splitlines())
    } >= {("run-stubborn", "asked")}


def test_every_line_carries_its_run(start):
    worker = start(handler="cases:echo_async")
    owner = worker.own()
    for token in ("a", "b"):
        owner.run(token, "echo_async")
        owner.report(token)
    lines = [
        (line["runId"], line["message"])
        for line in map(json.loads, worker.log.read_text().splitlines())
        if "runId" in line
    ]
    assert lines == [("run-a", "echoing"), ("run-a", "printed"), ("run-b", "echoing"), ("run-b", "printed")]


def test_a_process_is_used_again_as_it_was_found_unless_failed_work_runs_on(start):
    owner = start(handler="cases:untidy").own()
    if not owner.expect("state")["ready"]:
        owner.expect("ready")
    found = []
    for token in ("a", "b"):
        owner.run(token, "untidy")
        found.append(owner.report(token)["result"])
    assert found[0] == found[1]
    owner.run("failing", "untidy", {"fail_with_thread": True})
    assert not is_alive(owner.report("failing")["error"]["message"])


def test_a_guests_variables_are_there_when_its_module_is_imported(start):
    owner = start(handler="cases:untidy").own()
    for token, env in (("guest", {"MODE": "guest"}), ("host", {})):
        owner.run(token, "untidy", env=env)
        assert owner.report(token)["result"]["mode"] == env.get("MODE")


def test_a_command_and_its_files_do_not_outlive_the_process_that_forked_its_executor(start, tmp_path):
    owner, facts = start(handler="").own(), tmp_path / "facts"
    owner.run(
        "a",
        command=[
            "sh",
            "-c",
            f"echo $$$$ `cut -d' ' -f4 /proc/$PPID/stat` $TREADLE_CONTEXT_FILE >{facts}; exec sleep 600",
        ],
    )
    command, zygote, context_file = until(
        lambda: facts.exists() and facts.read_text().split(), "the command to start"
    )
    os.kill(int(zygote), signal.SIGKILL)
    assert owner.expect("ended", "a")["exitCode"] == 137
    until(lambda: not is_alive(command), "the command to end")
    assert not Path(context_file).parent.exists()


def test_sigterm_drains_refuses_new_work_and_waits_for_acknowledgements(start, tmp_path):
    worker = start(handler="cases:gated", drain=4)
    owner = worker.own()
    for token in ("quick", "slow"):
        owner.run(token, "gated", values={"gates": str(tmp_path)})
        owner.expect("progress", token)
    worker.process.terminate()
    owner.expect("draining")
    (tmp_path / "go-quick").touch()
    owner.run("late", "brief")
    endings = {token: owner.expect("ended", token)["how"] for token in ("quick", "late", "slow")}
    assert endings == {"quick": "returned", "late": "refused", "slow": "abandoned"}
    assert worker.process.poll() is None
    for token in endings:
        owner.send(type="ack", token=token)
    assert worker.process.wait(60) == 0
    assert "cleaning up" in worker.log.read_text()


def test_a_killed_worker_leaves_no_work_running(start, tmp_path):
    worker, pids = start(), tmp_path / "pids"
    worker.own().run("a", "unruly", {"how": "spin", "pids": str(pids)})
    until(lambda: pids.exists() and pids.read_text(), "the handler to start")
    worker.process.kill()
    until(lambda: not any(map(is_alive, pids.read_text().split())), "its processes to end")


def test_a_handler_that_cannot_be_imported_ends_the_worker_with_the_cause(start):
    worker = start(handler="broken:run")
    assert worker.process.wait(60) == 3
    assert "the database driver is missing" in worker.log.read_text()


def chunk(owner, end=5, seconds=60, **options):
    owner.run("chunk", items={"start": 2, "end": end, "seconds": seconds}, **options)
    return owner.expect("ended", "chunk")


def items_done(worker):
    return [int(number) for number in re.findall(r"item=(\d+)", worker.log.read_text())]


@pytest.mark.parametrize(
    ("params", "how", "done", "failed"),
    [
        ({}, "returned", 2, False),
        ({"3": "never"}, "returned", 1, True),
        ({"4": "crash"}, "returned", 2, True),
        ({"4": "hang"}, "timedOut", 2, False),
    ],
)
def test_a_chunk_ends_at_its_first_failure_and_says_which_item_it_was(start, params, how, done, failed):
    worker = start()
    ended = chunk(worker.own(), handler="item", params=params, timeout=2 if how == "timedOut" else 60)
    assert (ended["how"], ended["done"], b"error" in base64.b64decode(ended.get("output", ""))) == (
        how,
        done,
        failed,
    )
    assert items_done(worker) == list(range(2, int(min(params, default=5))))


def test_the_timeout_is_each_items_and_a_chunk_has_a_time_of_its_own(start):
    ended = chunk(start().own(), end=10_000, seconds=3, handler="item", params={"seconds": 0.01}, timeout=2)
    assert (ended["how"], ended["seconds"] > 2, ended["done"] < 400) == ("returned", True, True)


def test_a_stopped_chunk_reports_just_what_it_finished(start):
    worker = start()
    owner = worker.own()
    owner.run("chunk", "item", {"seconds": 0.01}, items={"start": 0, "end": 10_000, "seconds": 600})
    until(lambda: items_done(worker), "an item")
    owner.send(type="stop", token="chunk")
    ended = owner.expect("ended", "chunk")
    assert (ended["how"], items_done(worker)) == ("returned", list(range(ended["done"] + 1)))


def test_a_command_gets_each_item_as_text(start):
    worker = start()
    owner = worker.own()
    items = {"start": 0, "end": 2, "seconds": 60, "list": ["$(id) 'a'", 7]}
    owner.run("chunk", command=["sh", "-c", 'echo "<$TREADLE_INDEX $TREADLE_ITEM>"'], items=items)
    assert owner.expect("ended", "chunk")["done"] == 1
    assert re.findall("<(.*)>", worker.log.read_text()) == ["0 $(id) 'a'", "1 7"]
