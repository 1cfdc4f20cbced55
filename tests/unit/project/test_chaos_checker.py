"""Tests that the chaos checker can fail: each log here violates one guarantee."""

from dataclasses import replace

import pytest

from tests.chaos.checker import ALLOWED, Attempt, Disruption, Evidence, Limit, find_violations

EPOCH = "1970-01-01T00:00:{:02}+00:00"


def make_attempt(name, start, end, task="a", outcome="done", host="worker"):
    return Attempt(name, task, "run", None, None, "kind", host, 0, start, end, outcome)


def violations_in(attempts, result="1", spec=None, **more):
    specs = {attempt.task: {} for attempt in attempts} | {"a": spec or {}}
    statuses = {name: {"phase": "Succeeded"} for name in specs}
    statuses["a"]["history"] = [{"runId": "run", "result": result}] if attempts else []
    return {
        name for name, cases in find_violations(Evidence(specs, statuses, attempts, **more)).items() if cases
    }


TWICE = [make_attempt("0", 0, 2, outcome="killed"), make_attempt("1", 3, 4, host="other")]
AT_ONCE = [make_attempt("0", 0, 5), make_attempt("1", 3, 4, host="other")]


@pytest.mark.parametrize(
    ("violations", "expected"),
    [
        (violations_in([make_attempt("1", 0, 1)]), set()),
        (violations_in([]), {"Tasks lost"}),
        (violations_in([make_attempt("1", 0, 1)], spec={"runAt": EPOCH.format(1)}), {"early starts"}),
        (
            violations_in(
                [make_attempt("b", 0, 2, "b"), make_attempt("1", 1, 3)], spec={"dependsOn": [{"name": "b"}]}
            ),
            {"early starts"},
        ),
        (violations_in(TWICE), {"repeats without a lost worker"}),
        (violations_in(TWICE, disruptions=[Disruption("worker", 2, 3)]), set()),
        (violations_in(TWICE, disruptions=[Disruption("other", 2, 3)]), {"repeats without a lost worker"}),
        (violations_in(AT_ONCE, disruptions=[Disruption("worker", 1, 9)]), {"overlaps"}),
        (violations_in(AT_ONCE, disruptions=[Disruption("worker", 1, 9, cut_off=True)]), {ALLOWED}),
        (
            violations_in(AT_ONCE, "0", disruptions=[Disruption("worker", 1, 9, cut_off=True)]),
            {ALLOWED, "stale results accepted"},
        ),
        (
            violations_in(
                [make_attempt("1", 0, 2), make_attempt("b", 1, 3, "b")],
                limits=[Limit("queue", {"kind": 2}, 3)],
            ),
            {"limits exceeded"},
        ),
        (
            violations_in(
                [make_attempt("1", 0, 1), make_attempt("b", 2, 3, "b")],
                limits=[Limit("rate", {"kind": 1}, 1, 5)],
            ),
            {"limits exceeded"},
        ),
        (violations_in([make_attempt("1", 0, 1)], leaks=["pod"]), {"leaked Jobs, pods or Leases"}),
        (violations_in([make_attempt("1", 0, 1)], replica_exits={("pod", 137, "")}), set()),
        (
            violations_in([make_attempt("1", 0, 1)], replica_exits={("pod", 0, "")}),
            {"replicas that exited unexpectedly"},
        ),
    ],
)
def test_each_violation_is_found_and_no_other(violations, expected):
    assert violations == expected


@pytest.mark.parametrize(("outcome", "lost"), [("failed", False), ("done", True)])
def test_start_by_excuses_a_last_run_only_if_its_work_was_not_done(outcome, lost):
    spec = {"runAt": EPOCH.format(0), "startBy": EPOCH.format(7), "schedule": {"interval": "5s"}}
    status = {"phase": "Failed", "reason": "StartByPassed", "runId": "last"}
    attempts = [
        make_attempt("0", 0, 1),
        replace(make_attempt("1", 5, 7, outcome=outcome), run="last", slot=5),
    ]
    assert bool(find_violations(Evidence({"a": spec}, {"a": status}, attempts))["Tasks lost"]) == lost
