"""Tests a real worker process on loopback with version 1 of the protocol.

`FakeOperator` follows docs/reference/worker-protocol.md and shares no code with the package. A change to the
protocol that would break older peers therefore fails these tests.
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


class FakeOperator:
    def __init__(self, connection, epoch, secret=SECRET, name="worker-1"):
        self.socket, self._key, self._sent, self._received, self._unread = connection, None, 0, 0, []
        hello = self.receive()
        assert 1 in hello["versions"]
        self.send(type="hello", version=1, nonce="n")
        self._key = hmac.digest(secret.encode(), f"treadle 1 {name} {hello['nonce']} n".encode(), "sha256")
        self.send(type="own", epoch=epoch)

    def build_frame(self, **message):
        body = json.dumps(message).encode()
        if self._key:
            body = hmac.digest(self._key, b"o" + self._sent.to_bytes(8, "big") + body, "sha256") + body
            self._sent += 1
        return len(body).to_bytes(4, "big") + body

    def send(self, **message):
        self.socket.sendall(self.build_frame(**message))

    def receive(self):
        """Returns the next message, or None if the worker has closed the connection."""
        with suppress(ConnectionError):
            if body := self.socket.recv(int.from_bytes(self._read_exactly(4), "big"), socket.MSG_WAITALL):
                if self._key:
                    mac, body = body[:32], body[32:]
                    assert mac == hmac.digest(
                        self._key, b"w" + self._received.to_bytes(8, "big") + body, "sha256"
                    )
                    self._received += 1
                return json.loads(body)
        return None

    def expect(self, message_type, token=None):
        while not (
            found := [m for m in self._unread if (m["type"], m.get("token")) == (message_type, token)]
        ):
            self._unread.append(self.receive())
        self._unread.remove(found[0])
        return found[0]

    def build_run_message(self, token, handler=None, params=None, timeout=60, **extra):
        at = "2030-01-01T00:00:00Z"
        context = {"name": token, "namespace": "shop", "runId": f"run-{token}", "attempt": 1, "token": token}
        context |= {
            "params": params or {},
            "state": {},
            "values": extra.pop("values", {}),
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
            **extra,
        }

    def run(self, *arguments, **options):
        self.send(**self.build_run_message(*arguments, **options))

    def expect_report(self, token):
        ended = self.expect("ended", token)
        assert ended["how"] == "returned"
        return json.loads(base64.b64decode(ended["output"]))

    def _read_exactly(self, count):
        return self.socket.recv(count, socket.MSG_WAITALL)


class WorkerProcess:
    def __init__(self, folder, resources, handler="cases:timed_sleep", drain=60):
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

    def open_socket(self):
        def connect():
            with suppress(ConnectionRefusedError):
                return socket.create_connection(("127.0.0.1", self._port))

        return self._resources.enter_context(until(connect, "the worker to listen"))

    def connect_as_owner(self, epoch=1, **options):
        return FakeOperator(self.open_socket(), epoch, **options)


@pytest.fixture
def start_worker(tmp_path):
    with ExitStack() as resources:
        yield lambda **options: WorkerProcess(tmp_path, resources, **options)


def is_alive(pid):
    return Path(f"/proc/{pid}").exists()


@pytest.mark.parametrize("wrong", [{"secret": "guess"}, {"name": "worker-2"}], ids=str)
def test_an_unauthenticated_peer_runs_nothing_and_does_not_replace_the_owner(start_worker, tmp_path, wrong):
    worker = start_worker()
    owner = worker.connect_as_owner()
    owner.expect("state")
    intruder = worker.connect_as_owner(epoch=99, **wrong)
    with suppress(ConnectionError):
        intruder.run("evil", command=["touch", str(tmp_path / "ran")])
    assert intruder.receive() is None
    worker.open_socket().sendall(b"GET / HTTP/1.1\r\n\r\n")

    owner.run("good", "echo")
    assert owner.expect_report("good")["result"]["name"] == "good"
    assert list(worker.connect_as_owner(epoch=1).expect("state")["attempts"]) == ["good"]
    assert not (tmp_path / "ran").exists()


def test_a_replayed_frame_ends_the_connection(start_worker):
    owner = start_worker().connect_as_owner()
    ping = owner.build_frame(type="ping")
    owner.socket.sendall(ping)
    owner.expect("pong")
    owner.socket.sendall(ping)
    assert "pong" not in [message["type"] for message in iter(owner.receive, None)]


def test_a_newer_owner_receives_the_outcomes_and_an_older_one_is_rejected(start_worker, tmp_path):
    worker = start_worker()
    first = worker.connect_as_owner(epoch=5)
    first.run("done", "timed_sleep")
    first.run("running", "block_until_file", values={"gates": str(tmp_path)})
    outcome = first.expect("ended", "done")

    second = worker.connect_as_owner(epoch=6)
    assert second.expect("state")["attempts"] == {"done": {"of": "done"}, "running": {"of": "running"}}
    assert second.expect("ended", "done") == outcome
    assert worker.connect_as_owner(epoch=5).receive() is None
    second.run("done", "timed_sleep")
    second.send(type="from a later release", token="done")
    second.send(type="ack", token="done", novelty=1)
    (tmp_path / "go-running").touch()
    assert second.expect("ended", "running")["progress"] == {"done": 1, "total": 2, "message": "waiting"}
    assert list(worker.connect_as_owner(epoch=6).expect("state")["attempts"]) == ["running"]


@pytest.mark.parametrize(
    ("handler", "how", "expected_how"),
    [
        ("misbehave", "hang", "timedOut"),
        ("misbehave", "spin", "timedOut"),
        ("misbehave_async", "hang", "timedOut"),
        ("misbehave", "crash", "returned"),
        ("misbehave", "exit", "returned"),
        ("misbehave", "return", "returned"),
    ],
)
def test_ending_an_attempt_kills_its_child_processes_but_not_other_attempts(
    start_worker, tmp_path, handler, how, expected_how
):
    owner = start_worker(handler=f"cases:{handler}").connect_as_owner()
    owner.run("neighbour", "block_until_file", values={"gates": str(tmp_path)})
    pids = tmp_path / "pids"
    owner.run(
        "misbehave", handler, {"how": how, "pids": str(pids)}, timeout=3 if expected_how == "timedOut" else 60
    )
    until(lambda: pids.exists() and pids.read_text(), "the handler to start")
    owner.send(type="ping")
    owner.expect("pong")

    ended = owner.expect("ended", "misbehave")
    assert ended["how"] == expected_how
    assert [is_alive(pid) for pid in pids.read_text().split()] == [False, False]
    if expected_how == "returned":
        assert ("error" in json.loads(base64.b64decode(ended["output"]))) == (how != "return")
    (tmp_path / "go-neighbour").touch()
    assert "result" in owner.expect_report("neighbour")


def test_a_command_gets_sigterm_then_sigkill_and_cannot_signal_other_attempts(start_worker, tmp_path):
    worker = start_worker(handler="")
    owner = worker.connect_as_owner()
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


def test_every_log_line_of_an_attempt_has_its_run_id(start_worker):
    worker = start_worker(handler="cases:echo_async")
    owner = worker.connect_as_owner()
    for token in ("a", "b"):
        owner.run(token, "echo_async")
        owner.expect_report(token)
    lines = [
        (line["runId"], line["message"])
        for line in map(json.loads, worker.log.read_text().splitlines())
        if "runId" in line
    ]
    assert lines == [("run-a", "echoing"), ("run-a", "printed"), ("run-b", "echoing"), ("run-b", "printed")]


def test_a_process_is_reset_and_reused_unless_a_failed_attempt_left_threads(start_worker):
    owner = start_worker(handler="cases:change_process_state").connect_as_owner()
    if not owner.expect("state")["ready"]:
        owner.expect("ready")
    found = []
    for token in ("a", "b"):
        owner.run(token, "change_process_state")
        found.append(owner.expect_report(token)["result"])
    assert found[0] == found[1]
    owner.run("failing", "change_process_state", {"fail_with_thread": True})
    assert not is_alive(owner.expect_report("failing")["error"]["message"])


def test_the_variables_of_a_run_message_are_set_when_its_handler_is_imported(start_worker):
    owner = start_worker(handler="cases:change_process_state").connect_as_owner()
    for token, env in (("guest", {"MODE": "guest"}), ("host", {})):
        owner.run(token, "change_process_state", env=env)
        assert owner.expect_report(token)["result"]["mode"] == env.get("MODE")


def test_a_command_and_its_files_are_removed_when_the_fork_server_dies(start_worker, tmp_path):
    owner, details = start_worker(handler="").connect_as_owner(), tmp_path / "details"
    owner.run(
        "a",
        command=[
            "sh",
            "-c",
            f"echo $$$$ `cut -d' ' -f4 /proc/$PPID/stat` $TREADLE_CONTEXT_FILE >{details}; exec sleep 600",
        ],
    )
    command, fork_server, context_file = until(
        lambda: details.exists() and details.read_text().split(), "the command to start"
    )
    os.kill(int(fork_server), signal.SIGKILL)
    assert owner.expect("ended", "a")["exitCode"] == 137
    until(lambda: not is_alive(command), "the command to end")
    assert not Path(context_file).parent.exists()


def test_sigterm_drains_refuses_new_work_and_waits_for_acknowledgements(start_worker, tmp_path):
    worker = start_worker(handler="cases:block_until_file", drain=4)
    owner = worker.connect_as_owner()
    for token in ("quick", "slow"):
        owner.run(token, "block_until_file", values={"gates": str(tmp_path)})
        owner.expect("progress", token)
    worker.process.terminate()
    owner.expect("draining")
    (tmp_path / "go-quick").touch()
    owner.run("late", "timed_sleep")
    outcomes = {token: owner.expect("ended", token)["how"] for token in ("quick", "late", "slow")}
    assert outcomes == {"quick": "returned", "late": "refused", "slow": "abandoned"}
    assert worker.process.poll() is None
    for token in outcomes:
        owner.send(type="ack", token=token)
    assert worker.process.wait(60) == 0
    assert "cleaning up" in worker.log.read_text()


def test_a_killed_worker_leaves_no_work_running(start_worker, tmp_path):
    worker, pids = start_worker(), tmp_path / "pids"
    worker.connect_as_owner().run("a", "misbehave", {"how": "spin", "pids": str(pids)})
    until(lambda: pids.exists() and pids.read_text(), "the handler to start")
    worker.process.kill()
    until(lambda: not any(map(is_alive, pids.read_text().split())), "its processes to end")


def test_a_worker_that_cannot_import_its_handler_exits_and_logs_the_cause(start_worker):
    worker = start_worker(handler="broken:run")
    assert worker.process.wait(60) == 3
    assert "the database driver is missing" in worker.log.read_text()


def run_chunk(owner, end=5, seconds=60, **options):
    owner.run("chunk", items={"start": 2, "end": end, "seconds": seconds}, **options)
    return owner.expect("ended", "chunk")


def list_finished_items(worker):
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
def test_a_chunk_ends_at_its_first_failure_and_reports_which_item_failed(
    start_worker, params, how, done, failed
):
    worker = start_worker()
    ended = run_chunk(
        worker.connect_as_owner(),
        handler="process_item",
        params=params,
        timeout=2 if how == "timedOut" else 60,
    )
    assert (ended["how"], ended["done"], b"error" in base64.b64decode(ended.get("output", ""))) == (
        how,
        done,
        failed,
    )
    assert list_finished_items(worker) == list(range(2, int(min(params, default=5))))


def test_the_timeout_applies_to_each_item_and_the_chunk_has_its_own_time_limit(start_worker):
    ended = run_chunk(
        start_worker().connect_as_owner(),
        end=10_000,
        seconds=3,
        handler="process_item",
        params={"seconds": 0.01},
        timeout=2,
    )
    assert (ended["how"], ended["seconds"] > 2, ended["done"] < 400) == ("returned", True, True)


def test_a_stopped_chunk_reports_exactly_the_items_that_it_finished(start_worker):
    worker = start_worker()
    owner = worker.connect_as_owner()
    owner.run("chunk", "process_item", {"seconds": 0.01}, items={"start": 0, "end": 10_000, "seconds": 600})
    until(lambda: list_finished_items(worker), "an item")
    owner.send(type="stop", token="chunk")
    ended = owner.expect("ended", "chunk")
    assert (ended["how"], list_finished_items(worker)) == ("returned", list(range(ended["done"] + 1)))


def test_a_command_receives_each_item_in_environment_variables(start_worker):
    worker = start_worker()
    owner = worker.connect_as_owner()
    items = {"start": 0, "end": 2, "seconds": 60, "list": ["$(id) 'a'", 7]}
    owner.run("chunk", command=["sh", "-c", 'echo "<$TREADLE_INDEX $TREADLE_ITEM>"'], items=items)
    assert owner.expect("ended", "chunk")["done"] == 1
    assert re.findall("<(.*)>", worker.log.read_text()) == ["0 $(id) 'a'", "1 7"]
