"""Tests how a Task that is due is queued and claimed."""

from datetime import timedelta

from tests.unit.builders import TaskScenario, after, make_task, make_task_type
from treadle.api.task_status import DEFAULT_STATUS, Cause


def test_a_queued_task_causes_no_write_for_ten_minutes_and_one_after_a_long_wait():
    scenario = TaskScenario().update_snapshot(limited_by=Cause(reason="QueueFull", message="full"))
    decision = scenario.decide(now=after(600))
    assert decision.status == DEFAULT_STATUS
    assert decision.entry

    reported = scenario.decide(now=decision.requeue_at).status
    assert reported.reason == "QueueFull"
    assert (
        scenario.decide(now=after(9000), limited_by=Cause(reason="RateLimit", message="slow")).status
        == reported
    )


def test_an_assignment_for_a_different_cost_does_not_lead_to_a_claim():
    scenario = TaskScenario()
    assignment = scenario.assignment(scenario.decide().entry)
    assert scenario.edit(cost=10).decide(assignment=assignment).status.claim is None


def test_settings_come_from_the_task_then_overrides_then_the_type_then_defaults():
    settings = {"defaults": {"timeout": "1m", "maxAttempts": 7}, "costOverrides": {"work": 5, "shop/work": 6}}
    claim = TaskScenario(make_task(), make_task_type(timeout="2m", cost=1), **settings).claim().status.claim
    assert (claim.timeout, claim.max_attempts, claim.cost) == (timedelta(minutes=2), 7, 6)
    assert TaskScenario(make_task(cost="Large"), **settings).claim().status.claim.cost == 4


def test_a_long_wait_is_rechecked_until_its_cause_is_known():
    assert TaskScenario().decide(now=after(9000)).requeue_at == after(9010)
