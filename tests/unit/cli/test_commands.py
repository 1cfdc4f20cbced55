"""The command's own decisions: reading its arguments, and what it prints."""

import codecs
import json
import re
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from itertools import islice

import pytest
import yaml
from typer.testing import CliRunner

from tests.unit.builders import START, TaskScenario, after, make_task
from treadle.api.base import copy_with
from treadle.api.task_status import Phase, RunRecord, TaskStatus
from treadle.cli import drawings
from treadle.cli.app import app
from treadle.cli.description import description
from treadle.cli.habits import command_first
from treadle.cli.output import Format, print_data
from treadle.cli.surroundings import Surroundings
from treadle.cli.terminal import printable, span, table
from treadle.cli.values import read_params
from treadle.client.logs import LogLine
from treadle.client.replicas import replicas_in
from treadle.core.dependencies.diagram import Diagram
from treadle.core.dependencies.prerequisites import list_prerequisites
from treadle.core.reporting.run_selection import run_to_follow
from treadle.core.schedules.forecast import upcoming_run_times
from treadle.kube.credentials import default_namespace

HOSTILE = "\x1b[2J\x9b31m\u202e\r[/bold]"


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch, tmp_path):
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))


def treadle(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False)


def submitted(*words):
    done = treadle("submit", "work", "--dry-run", *words)
    assert done.exit_code == 0, done.output
    return yaml.safe_load(done.stdout)


def named(name, phase=Phase.BLOCKED, labels=None, **spec):
    task = make_task({"name": name, "labels": labels or {}}, **spec)
    return replace(
        task, status=TaskStatus(observed_generation=1, phase=phase, reason="WaitingForDependencies")
    )


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("-n list list a", "list -n list a"),
        ("-nshop -A --context=c -o wide list", "list -nshop -A --context=c -o wide"),
        ("list -n shop", "list -n shop"),
        ("--help", "--help"),
        ("-n", "-n"),
    ],
)
def test_kubectls_options_may_come_first(typed, meant):
    assert command_first(typed.split()) == meant.split()


@pytest.mark.parametrize(
    ("text", "value"),
    [("3", 3), ("-0.5", -0.5), ("true", True), ("[1]", [1]), ('"3"', "3")]
    + [(text, text) for text in ("007", "1.10", "1e3", "NaN", "no", "", "a=b", "$(id)", "[x")],
)
def test_a_param_is_json_only_where_nothing_is_lost(text, value):
    assert submitted("-p", f"key={text}")["spec"]["params"] == {"key": value}


def test_params_are_gathered_from_files_objects_and_pairs(tmp_path):
    (file := tmp_path / "params.yaml").write_bytes(
        codecs.BOM_UTF16_LE + "to:\r\n  who: Zoë\r\n".encode("utf-16-le")
    )
    params = submitted("-p", f"@{file}", "-p", '{"times": 1}', "-p", "to.where=here", "-p", "times=2")[
        "spec"
    ]["params"]
    assert params == {"to": {"who": "Zoë", "where": "here"}, "times": 2}


def test_only_a_generated_name_brings_a_ttl():
    assert submitted()["spec"]["ttlAfterFinished"] == "1d"
    assert submitted("--name", "mine")["spec"] == {"taskType": "work"}


@pytest.mark.parametrize(
    ("words", "code", "complaint"),
    [
        ("submit work -p oops", 2, "must be KEY=VALUE"),
        ("submit work -p a=1 -p a.b=2", 2, "a is not an object"),
        ("submit work -p @missing", 1, "missing: cannot be read"),
        ("submit work --run-at 2030-01-01T09:00", 2, "with its zone"),
        ("submit work --cron @daily --every 1h", 2, "only one of"),
        ("submit work --time-zone UTC", 2, "--time-zone needs a schedule"),
        ("submit work --cron nonsense", 1, "schedule.cron"),
        ("submit work --priority Urgent", 1, "priority"),
        ("submit work --name Capital", 1, "lower-case"),
        ("submit work --dry-run --wait", 2, "nothing to wait for"),
        ("next --cron @daily --time-zone Mars/Base", 1, "schedule.timeZone"),
        ("send order approve {broken", 1, "MESSAGE"),
        ("cancel", 2, "Say which Tasks"),
        ("delete one --all", 2, "Say which Tasks"),
        ("list one -A", 2, "Names cannot go with"),
        ("list -n a/b", 2, "--namespace"),
        ("wait one --for Done", 2, "--for must be one of"),
        ("list", 1, "there is no kubeconfig at"),
    ],
)
def test_a_mistake_is_named(words, code, complaint):
    done = treadle(*words.split())
    assert (done.exit_code, done.stdout) == (code, "")
    assert complaint in done.stderr


@pytest.mark.parametrize("text", ["", "token: [secret", "- a list"])
def test_a_broken_kubeconfig_is_named_and_not_quoted(tmp_path, text):
    (tmp_path / "kubeconfig").write_text(text)
    done = treadle("list")
    assert (done.exit_code, "Cannot find a cluster" in done.stderr, "secret" in done.stderr) == (
        1,
        True,
        False,
    )


def test_a_context_gives_the_namespace_though_none_is_current(tmp_path):
    clusters = [{"name": "c", "cluster": {"server": "https://cluster.invalid"}}]
    contexts = [{"name": "mine", "context": {"cluster": "c", "namespace": "shop"}}]
    (tmp_path / "kubeconfig").write_text(json.dumps({"clusters": clusters, "contexts": contexts}))
    assert default_namespace(None, "mine") == "shop"


def test_start_up_leaves_the_slow_packages_until_they_are_wanted():
    script = """
import sys
from treadle.cli.startup import defer_package
defer_package("kubernetes")
import treadle.cli.app
print(sorted(sys.modules.keys() & {"aiohttp", "rich", "celpy", "croniter", "treadle.api.task"}))
import treadle.cli.waiting
print(sorted(sys.modules.keys() & {"requests", "rich", "celpy", "croniter"}))
import kubernetes
print(kubernetes.config.load_kube_config.__module__)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.split() == ["[]", "[]", "kubernetes.config.kube_config"]


def test_users_text_cannot_steer_the_terminal(capsys):
    scenario = TaskScenario(make_task(params={"a": HOSTILE}))
    task = replace(
        scenario.snapshot.task,
        creator=HOSTILE,
        status=TaskStatus(message=f"one\ntwo{HOSTILE}", error=HOSTILE),
    )
    print_data(HOSTILE, Format.JSON)
    print_data({"a": HOSTILE}, Format.YAML)
    as_json, as_yaml = capsys.readouterr().out.split("\n", 1)

    assert (json.loads(as_json), yaml.safe_load(as_yaml)) == (HOSTILE, {"a": HOSTILE})
    for text in (description(task, Surroundings(), START, whole=True), printable(HOSTILE), as_json, as_yaml):
        assert "[/bold]" in text
        assert not set(text) & set("\x1b\x9b\r")
    assert "\u202e" not in printable(HOSTILE) + as_json


def test_a_table_lines_up_and_has_no_empty_cells():
    assert table([("名前", None, 0), ("a", "b\nc", "")]).splitlines() == ["名前   -     0", "a      b c   -"]
    assert [span(timedelta(seconds=n)) for n in (-1, 59, 200, 700, 90_000)] == [
        "0s",
        "59s",
        "3m20s",
        "11m",
        "1d1h",
    ]


def test_what_a_task_waits_for_is_listed_worst_first():
    part = {"matchLabels": {"part": "x"}}
    needs = [
        {"name": "done"},
        {"name": "gone", "optional": True},
        {"selector": part, "count": 3},
        {"name": "bad"},
    ]
    task = named("last", labels={"part": "x"}, dependsOn=needs)
    others = [
        task,
        named("bad", Phase.FAILED),
        named("done", Phase.SUCCEEDED, {"part": "x"}),
        named("slow", labels={"part": "x"}),
    ]

    found = list_prerequisites(task, {each.metadata.name: each for each in others})

    assert [(each.standing, each.subject) for each in found] == [
        ("failed", "bad"),
        ("unmet", "part=x"),
        ("unmet", "slow"),
        ("met", "done"),
        ("met", "gone"),
    ]
    assert found[1].detail == "1 of 2 matching Tasks are met; at least 3 must match"


def test_a_graph_has_selectors_triggers_and_cycles():
    diagram = Diagram.of(
        [
            named("alone"),
            named("map", Phase.SUCCEEDED, {"part": "x"}),
            named(
                "reduce",
                labels={"part": "x"},
                dependsOn=[{"selector": {"matchLabels": {"part": "x"}}, "count": 1}],
                triggers=["mail"],
            ),
            named("hen", dependsOn=[{"name": "egg"}]),
            named("egg", dependsOn=[{"name": "hen", "require": "Finished"}]),
        ]
    )
    assert [re.sub("\x1b.*?m", "", line) for line in drawings.tree(diagram.linked())] == [
        "map  Succeeded",
        "└── part=x  selector",
        "    └── reduce  Blocked",
        "        └── mail  missing  (triggered)",
        "egg  Blocked",
        "└── hen  Blocked",
        "    └── egg  Blocked  (on any outcome, see above)",
    ]
    assert list(diagram.around(["shop/mail"]).nodes) == [
        "shop/map",
        "shop/reduce",
        "shop?part=x",
        "shop/mail",
    ]


def test_a_selector_cannot_break_out_of_a_drawing():
    diagram = Diagram.of(
        [named("a", dependsOn=[{"selector": {"matchLabels": {"k": '"]<b>\\'}}, "count": 1}])]
    )
    assert r'  n1 [label="k=\"]<b>\\\nselector", style=dashed];' in drawings.dot(diagram)
    assert '  n1["k=#34;#93;#60;b#62;#92;<br>selector"]' in drawings.mermaid(diagram)


def test_coming_runs_end_with_the_window_and_fold_missed_slots():
    scenario = TaskScenario(
        make_task(schedule={"interval": "1m"}, runAt=after(60).isoformat(), startBy=after(300).isoformat())
    )
    scenario.decide_until_stable()
    assert list(upcoming_run_times(scenario.snapshot.task, START)) == [after(60 * n) for n in range(1, 6)]
    assert list(islice(upcoming_run_times(scenario.snapshot.task, after(200)), 2)) == [after(60), after(240)]


def test_following_waits_for_a_run_that_was_asked_for():
    def finished(run_id):
        run = RunRecord(
            run_id=run_id, scheduled_at=START, finished_at=START, outcome=Phase.SUCCEEDED, attempts=1
        )
        task = named("task", Phase.SUCCEEDED)
        return replace(task, status=copy_with(task.status, run_id=run_id, history=(run,)))

    asked = replace(finished("old"), run_now_request="1")
    assert run_to_follow(finished("old"), finished("old")) == "old"
    assert run_to_follow(asked, asked) is None
    assert run_to_follow(replace(finished("new"), run_now_request="2"), asked) == "new"


def test_only_the_runs_own_json_is_unwrapped():
    def message(record):
        stamped = f"2030-01-01T12:00:00.123456789Z {json.dumps(record)}".encode()
        return LogLine.parse(stamped, "pod", 1, "abc").message

    failure = {"runId": "abc", "level": "ERROR", "message": "No", "invoice": 7, "exc_info": "Traceback"}
    assert message(failure) == "ERROR No invoice=7\nTraceback"
    assert message({"runId": "other", "message": "abc"}) == '{"runId": "other", "message": "abc"}'
    assert LogLine.parse(b"unable to retrieve container logs", "pod", 1, "abc") is None


def test_a_queue_whose_owner_has_no_heartbeat_is_still_shown():
    lease = {
        "metadata": {"annotations": {"treadle.dev/queue": "shop/default"}},
        "spec": {"holderIdentity": "gone"},
    }
    (replica,) = replicas_in([lease])
    assert (replica.name, replica.queues, replica.is_live(START)) == ("gone", ("shop/default",), False)


def test_a_param_set_over_a_yaml_alias_leaves_its_anchor_alone():
    params = read_params(["{source: &db {host: prod}, target: *db}", "target.host=staging"])
    assert params == {"source": {"host": "prod"}, "target": {"host": "staging"}}


@pytest.mark.parametrize("slip", ["--window=x", "--windoww=1h"])
def test_a_slip_in_asking_for_health_is_not_taken_for_an_error_report(slip):
    assert CliRunner().invoke(app, ["health", slip]).exit_code == 3
