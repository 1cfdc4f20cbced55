"""Tests parsing a Task."""

import pytest

from tests.unit.builders import TaskScenario, make_task


def test_the_work_hash_ignores_the_order_of_params():
    assert make_task(params={"a": 1, "b": 2}).work_hash == make_task(params={"b": 2, "a": 1}).work_hash
    assert make_task(params={}).work_hash == make_task().work_hash != make_task(params={"a": 1}).work_hash


@pytest.mark.parametrize(
    "time", ["0000-01-01T00:00:00Z", "9999-12-31T23:59:59-23:00", "2030-06-30T23:59:60Z"]
)
def test_an_out_of_range_time_is_a_validation_error_of_its_field(time):
    assert make_task(runAt=time).fault.startswith("spec.runAt: ")


def test_applications_can_use_the_released_members_of_returned_models():
    scenario = TaskScenario(make_task(taskType=None, stages=[{"name": "first", "taskType": "work"}]))
    scenario.decide()
    scenario.claim()
    task = scenario.snapshot.task
    assert (task.status.stage.name, task.status.terms.token) == ("first", task.status.claim.token)
    assert task.spec.but(priority=7).priority == 7
