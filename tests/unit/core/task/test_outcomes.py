"""Tests what the end of an attempt means for its run."""

from dataclasses import replace

from tests.unit.builders import TaskScenario, after, make_task_type
from treadle.core.attempts.states import (
    Exited,
)
from treadle.core.task.decision import Action


def phase_and_reason(scenario):
    return scenario.status.phase, scenario.status.reason


def test_backoff_grows_to_its_maximum():
    scenario = TaskScenario(
        task_type=make_task_type(maxAttempts=9, backoff={"initial": "10s", "factor": 3, "max": "1m"})
    )
    for nominal in (10, 30, 60, 60):
        scenario.attempt(Exited(1))
        assert 0.8 * nominal <= (scenario.status.run_at - scenario.snapshot.now).total_seconds() <= nominal


def test_cost_grows_only_after_running_out_of_memory_and_only_to_max_cost():
    scenario = TaskScenario(task_type=make_task_type(cost=2, maxCost=7, maxAttempts=9))
    costs = []
    for out_of_memory in (False, True, True, True, True):
        costs.append(scenario.claim().status.claim.cost)
        scenario.observe_attempt(Exited(137, out_of_memory=out_of_memory))
    assert costs == [2, 2, 4, 7, 7]


def test_a_failed_run_leaves_the_state_unchanged():
    scenario = TaskScenario(task_type=make_task_type(maxAttempts=1))
    scenario.attempt(Exited(0, b'{"state": {"cursor": 1}}'))
    scenario.edit(params={"again": True}).attempt(Exited(1, b'{"state": {"cursor": 2}}'))
    assert (scenario.status.phase, scenario.status.state) == ("Failed", {"cursor": 1})


def test_a_result_can_request_another_run_a_suspension_or_deletion():
    scenario = TaskScenario()
    scenario.attempt(Exited(0, b'{"result": 1, "state": {"n": 1}, "runAt": "2030-01-01T13:00:00Z"}'))
    status = scenario.status
    assert (status.phase, status.run_at, status.result, status.attempts) == ("Scheduled", after(3600), 1, 0)
    assert scenario.decide(now=after(3599)).entry is None

    scenario.attempt(Exited(0, b'{"suspend": true}'))
    assert (*phase_and_reason(scenario), scenario.status.state) == (
        "Suspended",
        "SuspendedByResult",
        {"n": 1},
    )
    scenario.update_snapshot(task=replace(scenario.snapshot.task, resume_request="1"))
    assert scenario.attempt(Exited(0, b'{"delete": true}')).action is Action.DELETE
    assert len({run.run_id for run in scenario.status.history}) == 3
