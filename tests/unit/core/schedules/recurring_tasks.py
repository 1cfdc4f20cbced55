"""Helpers for tests of recurring Tasks."""

from datetime import timedelta

from tests.unit.builders import START, TaskScenario, make_task
from treadle.core.attempts.states import Exited

OK = Exited(0)


def every_minute(task_type=None, **schedule):
    scenario = TaskScenario(make_task(schedule={"cron": "* * * * *"} | schedule), task_type)
    scenario.decide()
    return scenario


def seconds_from_start(time):
    return time and (time - START).total_seconds()


def run_next(scenario, takes=0, ends_with=OK):
    """Runs the Task as soon as it is next due, and returns the run's slot in seconds from the start."""
    slot = scenario.claim().status.scheduled_at
    scenario.update_snapshot(now=scenario.snapshot.now + timedelta(seconds=takes)).observe_attempt(ends_with)
    return seconds_from_start(slot)


def schedule_state(scenario):
    return scenario.status.phase, seconds_from_start(scenario.status.run_at), scenario.status.skipped_slots


def condition_values(scenario):
    return {condition.type: condition.status for condition in scenario.status.conditions}
