"""Tests the deadlines `startBy` and `finishBy`."""

from datetime import timedelta

import pytest

from tests.unit.builders import TaskScenario, after, make_task
from tests.unit.core.schedules.recurring_tasks import run_next, schedule_state
from treadle.core.attempts.states import (
    Exited,
    Starting,
)

OK = Exited(0)


def test_nothing_starts_after_start_by_and_moving_it_lets_the_task_run():
    scenario = TaskScenario(make_task(startBy=after(30).isoformat()))
    assert scenario.decide_at(30).entry
    assert scenario.decide(now=scenario.decide().requeue_at).status.reason == "StartByPassed"
    scenario.edit(startBy=after(90).isoformat()).decide_at(40)
    scenario.attempt(Exited(1))
    assert (scenario.decide_at(91).status.phase, scenario.status.attempts) == ("Failed", 1)


def test_a_pod_that_has_not_started_by_start_by_is_abandoned():
    scenario = TaskScenario(make_task(startBy=after(30).isoformat()))
    scenario.claim()
    scenario.update_snapshot(now=scenario.observe_attempt(Starting()).requeue_at).observe_attempt(
        Starting(), confirmed=True
    )
    assert (scenario.status.reason, scenario.status.attempts) == ("StartByPassed", 0)


def test_finish_by_shortens_the_timeout_and_ends_a_schedule():
    scenario = TaskScenario(make_task(schedule={"interval": "20s"}, finishBy=after(30).isoformat()))
    run_next(scenario)
    assert scenario.claim().status.claim.timeout == timedelta(seconds=10)
    scenario.observe_attempt(OK)
    assert (scenario.status.phase, scenario.status.reason) == ("Succeeded", "ScheduleEnded")
    scenario.edit(finishBy=after(500).isoformat()).decide_at(110)
    assert schedule_state(scenario)[:2] == ("Scheduled", 120)


@pytest.mark.parametrize("schedule", [{"cron": "*/2 * * * *"}, None])
def test_an_edit_does_not_reopen_a_schedule_whose_window_is_still_closed(schedule):
    scenario = TaskScenario(make_task(schedule={"cron": "* * * * *"}, startBy=after(90).isoformat()))
    run_next(scenario)
    scenario.decide_at(200)
    scenario.edit(schedule=schedule).decide()
    assert scenario.status == scenario.decide_at(300).status == scenario.decide_at(400).status
    assert scenario.status.reason == "ScheduleEnded"
