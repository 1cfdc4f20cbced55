"""The data that `describe`, `next`, `logs` and `replicas` show."""

import json
from dataclasses import replace
from itertools import islice

from tests.unit.builders import START, TaskScenario, after, make_task
from tests.unit.cli.helpers import task_in_phase
from treadle.api.base import copy_with
from treadle.api.task_status import Phase, RunRecord
from treadle.client.logs import LogLine
from treadle.client.replicas import replicas_from_leases
from treadle.core.dependencies.prerequisites import list_prerequisites
from treadle.core.reporting.run_selection import run_to_follow
from treadle.core.schedules.forecast import upcoming_run_times


def test_prerequisites_are_listed_failed_first_and_met_last():
    part = {"matchLabels": {"part": "x"}}
    needs = [
        {"name": "done"},
        {"name": "gone", "optional": True},
        {"selector": part, "count": 3},
        {"name": "bad"},
    ]
    task = task_in_phase("last", labels={"part": "x"}, dependsOn=needs)
    others = [
        task,
        task_in_phase("bad", Phase.FAILED),
        task_in_phase("done", Phase.SUCCEEDED, {"part": "x"}),
        task_in_phase("slow", labels={"part": "x"}),
    ]

    prerequisites = list_prerequisites(task, {other.metadata.name: other for other in others})

    assert [(entry.state, entry.subject) for entry in prerequisites] == [
        ("failed", "bad"),
        ("unmet", "part=x"),
        ("unmet", "slow"),
        ("met", "done"),
        ("met", "gone"),
    ]
    assert prerequisites[1].detail == "1 of 2 matching Tasks are met; at least 3 must match"


def test_upcoming_runs_end_at_start_by_and_merge_missed_slots():
    scenario = TaskScenario(
        make_task(schedule={"interval": "1m"}, runAt=after(60).isoformat(), startBy=after(300).isoformat())
    )
    scenario.decide_until_stable()
    assert list(upcoming_run_times(scenario.snapshot.task, START)) == [after(60 * n) for n in range(1, 6)]
    assert list(islice(upcoming_run_times(scenario.snapshot.task, after(200)), 2)) == [after(60), after(240)]


def test_following_a_log_waits_for_a_requested_run():
    def finished(run_id):
        run = RunRecord(
            run_id=run_id, scheduled_at=START, finished_at=START, outcome=Phase.SUCCEEDED, attempts=1
        )
        task = task_in_phase("task", Phase.SUCCEEDED)
        return replace(task, status=copy_with(task.status, run_id=run_id, history=(run,)))

    requested = replace(finished("old"), run_now_request="1")
    assert run_to_follow(finished("old"), finished("old")) == "old"
    assert run_to_follow(requested, requested) is None
    assert run_to_follow(replace(finished("new"), run_now_request="2"), requested) == "new"


def test_only_json_records_of_the_same_run_are_formatted():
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
    (replica,) = replicas_from_leases([lease])
    assert (replica.name, replica.queues, replica.is_live(START)) == ("gone", ("shop/default",), False)
