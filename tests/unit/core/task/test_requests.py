"""Tests run-now, reset, triggers and Tasks that were restored from a backup."""

from dataclasses import replace

import pytest

from tests.unit.builders import START, TaskScenario, after, exit_with, make_task
from tests.unit.core.schedules.recurring_tasks import (
    every_minute,
    run_next,
    schedule_state,
    seconds_from_start,
)
from treadle.core.attempts.states import (
    Exited,
    Running,
)
from treadle.core.task.requests import request_triggered_run

OK = Exited(0)


def test_a_restored_task_is_suspended_only_if_it_was_already_due():
    restored = {"labels": {"velero.io/restore-name": "nightly"}}
    assert TaskScenario(make_task(restored, runAt=after(60).isoformat())).decide().status.phase == "Scheduled"
    assert (
        TaskScenario(make_task(restored, runAt=after(-60).isoformat())).decide().status.reason == "Restored"
    )


def test_run_now_does_not_shift_a_cron_and_adds_only_one_run_while_running():
    scenario = every_minute().update_snapshot(now=after(10)).set_request("run_now")
    assert seconds_from_start(scenario.claim().status.scheduled_at) == 10
    for token in ("2", "3"):
        scenario.set_request("run_now", token).observe_attempt(Running(START))
    scenario.observe_attempt(OK)
    assert [run_next(scenario), run_next(scenario)] == [10, 60]
    assert scenario.status.last_run_now == "3"


def test_run_now_repeats_a_finished_task_and_brings_forward_a_waiting_one():
    scenario = TaskScenario(make_task(runAt=after(3600).isoformat(), rerun="Never"))
    scenario.decide()
    scenario.set_request("run_now").attempt(Exited(1))
    scenario.set_request("run_now", "2").attempt(OK)
    assert (scenario.status.phase, scenario.status.attempts, scenario.snapshot.now) == ("Succeeded", 2, START)
    scenario.set_request("run_now", "3").attempt(OK)
    assert len(scenario.decide_at(7200).status.history) == 2


def test_an_on_demand_task_waits_indefinitely_and_each_run_triggers_it_only_once():
    scenario = TaskScenario(make_task(schedule={"onDemand": True}))
    assert (scenario.decide_at(10**7).requeue_at, scenario.status.reason) == (None, "OnDemand")
    scenario.update_snapshot(
        task=replace(scenario.snapshot.task, status=request_triggered_run(scenario.snapshot.task, "run-1"))
    )
    scenario.claim()
    assert request_triggered_run(scenario.snapshot.task, "run-2") is None
    scenario.observe_attempt(OK)
    assert (request_triggered_run(scenario.snapshot.task, "run-1"), scenario.status.reason) == (
        None,
        "OnDemand",
    )
    scenario.edit(suspend=True).decide()
    assert request_triggered_run(scenario.snapshot.task, "run-3") is None


def test_reset_stops_the_attempt_and_restores_the_initial_state():
    scenario = TaskScenario(make_task(initialState={"n": 0}))
    scenario.attempt(exit_with(result=1, state={"n": 1}, runAt=START.isoformat()))
    scenario.attempt(Exited(1))
    scenario.claim()
    status = scenario.set_request("reset").observe_attempt(Running(START)).status
    assert (status.claim, status.attempts, status.state, status.error, status.last_reset) == (
        None,
        0,
        None,
        None,
        "1",
    )
    assert scenario.claim().status.claim.state == {"n": 0}


def test_reset_keeps_a_recurring_task_on_the_schedule_in_its_spec():
    scenario = every_minute()
    run_next(scenario, ends_with=exit_with(state={"n": 1}, schedule={"interval": "1s"}))
    scenario.set_request("reset").decide()
    assert (schedule_state(scenario), scenario.status.state) == (("Scheduled", 120, None), None)


@pytest.mark.parametrize("request_", ["reset", "run_now"])
def test_a_request_that_overrides_a_results_run_at_restores_the_slots(request_):
    scenario = every_minute()
    run_next(scenario, ends_with=exit_with(runAt=after(86400).isoformat()))
    scenario.update_snapshot(now=after(100)).set_request(request_).decide_until_stable()
    assert seconds_from_start(scenario.status.schedule.next_slot) == 120


def test_a_request_that_took_a_due_slot_survives_an_edit_of_the_schedule():
    scenario = every_minute()
    scenario.update_snapshot(now=after(60)).set_request("run_now").decide()
    assert scenario.edit(schedule={"cron": "0 0 1 1 *"}).decide().entry


def test_a_reset_starts_no_run_and_cancelling_between_runs_adds_none_to_the_history():
    scenario = every_minute()
    run_next(scenario, ends_with=exit_with(result=1))
    scenario.claim()
    assert (
        scenario.update_snapshot(now=after(200)).set_request("reset").decide_until_stable().status.phase
        == "Scheduled"
    )
    assert len(scenario.edit(cancel=True).decide_until_stable().status.history) == 1
