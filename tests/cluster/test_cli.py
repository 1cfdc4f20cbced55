"""The `treadle` command: in this process, but for what only a real one shows."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from tests.cluster.harness.cluster import KUBECONFIG, ROOT
from tests.cluster.harness.namespace import BLOCKING_SCRIPT
from tests.cluster.harness.waiting import until, until_equal
from tests.cluster.harness.workers import create_handler_type
from treadle.cli.app import app

APPROVAL = [{"name": "nap", "sleep": "1ms"}, {"name": "approve", "waitForMessage": {"timeout": "1h"}}]
HOSTILE = "\x1b]0;title\x07[bold]x[/oops]"


def command_in(namespace, kubeconfig=KUBECONFIG):
    def treadle(*words, code=0):
        arguments = ["--kubeconfig", str(kubeconfig), "-n", namespace, *words]
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == code, done.output
        return done

    return treadle


@pytest.fixture
def treadle(namespace):
    return command_in(namespace.name)


def as_installed():
    folders = (Path(sys.executable).parent, ROOT / ".cluster/bin", os.environ["PATH"])
    return os.environ | {
        "KUBECONFIG": str(KUBECONFIG),
        "PATH": os.pathsep.join(map(str, folders)),
        "TERM": "xterm",
    }


def rows(text):
    return [line.split() for line in text.splitlines()]


def test_a_job_is_followed_while_it_runs_through_kubectl(namespace, treadle):
    namespace.create_type(
        f'echo "hello $TREADLE_PARAM_WHO"; {BLOCKING_SCRIPT}; printf "no newline"; exit 3', maxAttempts=1
    )
    words = [
        "kubectl",
        "treadle",
        "-n",
        namespace.name,
        "submit",
        "work",
        "--name",
        "task",
        "-p",
        f"who={HOSTILE}",
        "-f",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=as_installed(), text=True, **pipes) as process:
        try:
            first = process.stdout.readline()
            namespace.unblock()
            rest, remarks = process.stdout.read(), process.stderr.read()
        except BaseException:
            process.kill()
            raise

    assert (first, rest) == ("hello \\x1b]0;title\\x07[bold]x[/oops]\n", "no newline\n")
    assert process.returncode == 1
    assert "error: task.treadle.dev/task failed: " in remarks
    assert treadle("logs", "task").stdout == first + rest


def test_one_runs_lines_are_picked_out_of_a_shared_workers(namespace, treadle):
    create_handler_type(namespace, "echo_async", name="host")
    create_handler_type(namespace, "item", name="guest", pool={"sharedWith": "host"})
    followed = treadle("submit", "host", "--name", "task", "-p", "a.b=1", "--follow")
    assert sorted(followed.stdout.splitlines()) == ["INFO echoing", "printed"]
    assert 'task.treadle.dev/task succeeded: {"a":{"b":1}}' in followed.stderr
    first_run = namespace.status()["runId"]

    made = json.loads(treadle("submit", "guest", "--for-each", "2", "--wait", "-o", "json").stdout)
    assert (made["spec"]["ttlAfterFinished"], made["status"]["phase"]) == ("1d", "Succeeded")
    until_equal(
        lambda: sorted(treadle("logs", made["metadata"]["name"]).stdout.split()), ["item=0", "item=1"]
    )

    treadle("run-now", "task")
    again = treadle("logs", "task", "--follow", "--raw")
    earlier = treadle("logs", "task", "--run", first_run, "--raw")
    assert [json.loads(line)["runId"] for line in again.stdout.splitlines()] == [
        namespace.status()["runId"]
    ] * 2
    assert [json.loads(line)["runId"] for line in earlier.stdout.splitlines()] == [first_run] * 2
    assert namespace.status()["runId"] != first_run


def test_a_workflow_is_explained_approved_and_waited_for(namespace, treadle):
    namespace.submit("order", task_type=None, stages=APPROVAL, labels={"part": "one"})
    namespace.submit("ship", task_type=None, dependsOn=[{"name": "order"}, {"name": "stock"}])
    treadle("wait", "order", "--for", "waiting")
    namespace.wait_for_status("ship", phase="Blocked")

    order, ship = treadle("describe", "ttask/order").stdout, treadle("describe", "ship").stdout
    assert "treadle send order approve" in order
    assert ["approve", "(message)", "Waiting"] in [row[:3] for row in rows(order)]
    assert ["unmet", "task", "stock", "does", "not", "exist", "yet"] in rows(ship)
    assert rows(treadle("graph").stdout) == [
        ["order", "Waiting"],
        ["└──", "ship", "Blocked"],
        ["stock", "missing"],
        ["└──", "ship", "Blocked"],
    ]
    assert "ship is Blocked" in treadle("wait", "ship", "--timeout", "0s", code=124).stderr

    assert "those that do are approve" in treadle("send", "order", "nap", code=1).stderr
    treadle("send", "order", "approve", json.dumps({"by": HOSTILE}))
    namespace.submit("stock", task_type=None, dependsOn=[])
    assert len(treadle("wait", "--all").stdout.splitlines()) == 3
    assert namespace.status("order")["result"] == {"by": HOSTILE}
    run_id = namespace.status("order")["runId"]
    treadle("reset", "order")
    namespace.wait_for_event("Reset", "order")
    described = treadle("describe", "-l", "part=one").stdout
    assert [run_id, "Succeeded"] in [row[:2] for row in rows(described)]
    assert ["Normal", "Reset"] in [row[1:3] for row in rows(described)]


def test_tasks_are_listed_and_steered_by_name_and_by_label(namespace, new_namespace, treadle):
    mine, other = f"set={namespace.name}", new_namespace()
    for where, name in ((namespace, "a"), (namespace, "b"), (other, "c")):
        where.submit(name, task_type=None, stages=APPROVAL, labels={"set": namespace.name})
    namespace.submit("done", task_type=None, dependsOn=[])

    treadle("suspend", "-A", "-l", mine)
    treadle("wait", "-A", "-l", mine, "--for", "Suspended")
    assert sorted(
        row[:2] for row in rows(treadle("list", "-A", "-l", mine, "--no-headers").stdout)
    ) == sorted([[namespace.name, "a"], [namespace.name, "b"], [other.name, "c"]])
    references = treadle("list", "--phase", "suspended", "-o", "name").stdout.split()
    assert references == ["task.treadle.dev/a", "task.treadle.dev/b"]
    treadle("resume", *references)
    namespace.wait_for_status("b", phase="Waiting")

    partly = treadle("cancel", "nobody", "a", code=1)
    assert (partly.stdout, "no Task nobody" in partly.stderr) == ("task.treadle.dev/a cancelled\n", True)
    assert "task.treadle.dev/a cancelled" in treadle("wait", "a", "done", code=1).stderr
    assert yaml.safe_load(treadle("list", "a", "-o", "yaml").stdout) == yaml.safe_load(
        namespace.kubectl("get", "ttask/a", "-o", "yaml").stdout
    )
    before = namespace.status("done")["runId"]
    treadle("reset", "done")
    namespace.wait_for_status("done", lambda status: status["runId"] != before)

    treadle("delete", "-l", "", code=2)
    treadle("delete", "-l", mine)
    assert (list(namespace.statuses()), list(other.statuses())) == (["done"], ["c"])


def test_the_coming_runs_are_those_that_the_operator_plans(namespace, treadle):
    namespace.create_type()
    words = (
        "submit",
        "work",
        "--name",
        "task",
        "--cron",
        "H 3 1 1 *",
        "--time-zone",
        "Asia/Tokyo",
        "--jitter",
        "1h",
    )
    treadle(*words, "--dry-run=server")
    assert namespace.statuses() == {}

    treadle(*words)
    planned = namespace.wait_for_status(phase="Scheduled")["runAt"]
    coming = json.loads(treadle("next", "-c", "3", "-o", "json").stdout)
    assert coming[0]["time"][:19] == planned[:19]
    assert [int(run["time"][:4]) - int(planned[:4]) for run in coming] == [0, 1, 2]
    assert "already exists" in treadle(*words, "--dry-run=server", code=1).stderr
    assert "no TaskType wrok" in treadle("submit", "wrok").stderr


def test_kubectl_completes_names_and_a_terminal_gets_a_progress_bar(namespace):
    namespace.submit("first", task_type=None, dependsOn=[])
    namespace.submit("second", task_type=None, dependsOn=[])
    words = ["kubectl", "__complete", "treadle", "-n", namespace.name, "logs", "fi"]
    # Completion offers nothing if it takes over three seconds. The last word is a directive for the shell.
    until_equal(lambda: subprocess.check_output(words, env=as_installed(), text=True).split()[:-1], ["first"])

    ours, theirs = pty.openpty()
    words, screen = ["treadle", "wait", "--all", "-n", namespace.name], b""
    with subprocess.Popen(words, env=as_installed(), stdout=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        with os.fdopen(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while chunk := terminal.read(4096):
                screen += chunk
        piped = process.stdout.read()
    assert b"2 of 2 done" in screen
    assert piped == b"task.treadle.dev/first succeeded\ntask.treadle.dev/second succeeded\n"


def test_a_kubeconfig_that_impersonates_has_only_that_users_rights(namespace, tmp_path):
    config = yaml.safe_load(namespace.kubectl("config", "view", "--minify", "--flatten").stdout)
    config["users"][0]["user"] |= {"as": "reader", "as-groups": ["one", "readers"]}
    (kubeconfig := tmp_path / "kubeconfig").write_text(yaml.safe_dump(config))
    namespace.kubectl("create", "rolebinding", "readers", "--clusterrole=treadle-view", "--group=readers")
    can_list = ("auth", "can-i", "list", "tasks.treadle.dev", "--as=reader", "--as-group=readers")
    until(lambda: namespace.kubectl(*can_list, check=False).returncode == 0, "the RoleBinding to take effect")
    treadle = command_in(namespace.name, kubeconfig)
    treadle("list")
    assert 'User "reader" cannot create' in treadle("submit", "work", code=1).stderr


def test_a_replica_is_cordoned_and_uncordoned(namespace, replicas):
    treadle = command_in(namespace.name)
    namespace.submit(task_type=None, stages=APPROVAL)
    replicas.start()

    def has(status, queues):
        def listed():
            return json.loads(treadle("replicas", "-o", "json").stdout)

        until(lambda: [(each["status"], each["queues"]) for each in listed()] == [(status, queues)], listed)

    has("Ready", [f"{namespace.name}/default"])
    name = treadle("replicas", "-o", "name").stdout.strip()
    assert "No replica is left" in treadle("cordon", name).stderr
    has("Cordoned", [])
    treadle("uncordon", name)
    has("Ready", [f"{namespace.name}/default"])
    assert f"Those there are {name}" in treadle("cordon", "../secrets", code=1).stderr
