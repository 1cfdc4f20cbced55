"""Tests the conditions that keep a Task from being queued."""

import pytest

from tests.unit.builders import TaskScenario, after, make_task, make_task_type


def test_a_task_is_not_queued_a_millisecond_early():
    scenario = TaskScenario(make_task(runAt=after(60).isoformat()))
    early = scenario.decide(now=after(59.999))
    assert (early.entry, early.requeue_at, scenario.status.phase) == (None, after(60), "Scheduled")
    assert scenario.decide(now=after(60)).entry


def test_a_task_with_no_run_at_is_due_even_if_the_clock_is_behind_its_creation():
    assert TaskScenario().decide(now=after(-1)).entry


@pytest.mark.parametrize(
    ("field", "ceiling", "above"),
    [("timeout", "1h", "61m"), ("maxAttempts", 5, 6), ("cost", 4, 10), ("priority", 50, 51)],
)
def test_ceilings_apply_only_to_the_tasks_own_values(field, ceiling, above):
    ceilings = {field: ceiling}
    assert (
        f"spec.{field} is above"
        in TaskScenario(make_task(**{field: above}), ceilings=ceilings).decide().status.message
    )
    assert TaskScenario(make_task(**{field: ceiling}), ceilings=ceilings).decide().entry
    assert TaskScenario(make_task(), make_task_type(**{field: above}), ceilings=ceilings).decide().entry


@pytest.mark.parametrize("settings", [{"paused": True}, {"queues": {"paused": ["shop/default"]}}], ids=str)
def test_a_task_in_a_paused_queue_is_not_queued(settings):
    decision = TaskScenario(**settings).decide()
    assert (decision.entry, decision.status.reason) == (None, "Paused")
    assert TaskScenario(queues={"paused": ["other/default"]}).decide().entry
