"""The checker must be able to fail: each record here breaks one promise."""

from dataclasses import replace

import pytest

from tests.chaos.checker import ALLOWED, Attempt, Evidence, Harm, Limit, verdict

EPOCH = "1970-01-01T00:00:{:02}+00:00"


def ran(name, start, end, task="a", outcome="done", host="worker"):
    return Attempt(name, task, "run", None, None, "kind", host, 0, start, end, outcome)


def judged(attempts, result="1", spec=None, **more):
    specs = {attempt.task: {} for attempt in attempts} | {"a": spec or {}}
    statuses = {name: {"phase": "Succeeded"} for name in specs}
    statuses["a"]["history"] = [{"runId": "run", "result": result}] if attempts else []
    return {name for name, cases in verdict(Evidence(specs, statuses, attempts, **more)).items() if cases}


TWICE = [ran("0", 0, 2, outcome="killed"), ran("1", 3, 4, host="other")]
AT_ONCE = [ran("0", 0, 5), ran("1", 3, 4, host="other")]


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (judged([ran("1", 0, 1)]), set()),
        (judged([]), {"Tasks lost"}),
        (judged([ran("1", 0, 1)], spec={"runAt": EPOCH.format(1)}), {"early starts"}),
        (
            judged([ran("b", 0, 2, "b"), ran("1", 1, 3)], spec={"dependsOn": [{"name": "b"}]}),
            {"early starts"},
        ),
        (judged(TWICE), {"repeats without a lost worker"}),
        (judged(TWICE, harms=[Harm("worker", 2, 3)]), set()),
        (judged(TWICE, harms=[Harm("other", 2, 3)]), {"repeats without a lost worker"}),
        (judged(AT_ONCE, harms=[Harm("worker", 1, 9)]), {"overlaps"}),
        (judged(AT_ONCE, harms=[Harm("worker", 1, 9, cut_off=True)]), {ALLOWED}),
        (
            judged(AT_ONCE, "0", harms=[Harm("worker", 1, 9, cut_off=True)]),
            {ALLOWED, "stale results accepted"},
        ),
        (
            judged([ran("1", 0, 2), ran("b", 1, 3, "b")], limits=[Limit("queue", {"kind": 2}, 3)]),
            {"limits exceeded"},
        ),
        (
            judged([ran("1", 0, 1), ran("b", 2, 3, "b")], limits=[Limit("rate", {"kind": 1}, 1, 5)]),
            {"limits exceeded"},
        ),
        (judged([ran("1", 0, 1)], leaks=["pod"]), {"leaked Jobs, pods or Leases"}),
        (judged([ran("1", 0, 1)], replica_exits={("pod", 137, "")}), set()),
        (judged([ran("1", 0, 1)], replica_exits={("pod", 0, "")}), {"replicas that stopped unasked"}),
    ],
)
def test_each_violation_is_found_and_no_other(found, expected):
    assert found == expected


@pytest.mark.parametrize(("outcome", "lost"), [("failed", False), ("done", True)])
def test_start_by_excuses_a_last_run_only_if_its_work_was_not_done(outcome, lost):
    spec = {"runAt": EPOCH.format(0), "startBy": EPOCH.format(7), "schedule": {"interval": "5s"}}
    status = {"phase": "Failed", "reason": "StartByPassed", "runId": "last"}
    attempts = [ran("0", 0, 1), replace(ran("1", 5, 7, outcome=outcome), run="last", slot=5)]
    assert bool(verdict(Evidence({"a": spec}, {"a": status}, attempts))["Tasks lost"]) == lost
