"""Tests the metric observations that are derived from status changes."""

from tests.unit.builders import TaskScenario, after, make_task, make_task_type
from tests.unit.core.task.test_stages import StagesScenario, work
from treadle.core.attempts.states import Exited, Running, WorkerLost
from treadle.core.reporting.metrics import AttemptEnded, AttemptStarted, RunEnded, measure_status_change


def record_observations(scenario):
    """Returns a list that receives the observations from all of the scenario's later decisions."""
    observed, decide = [], scenario.decide

    def decide_and_record(**changes):
        before = scenario.snapshot.task
        decision = decide(**changes)
        observed.extend(measure_status_change(before, decision, scenario.snapshot.now))
        return decision

    scenario.decide = decide_and_record
    return observed


def test_a_run_is_counted_once_with_the_drift_and_duration_of_every_attempt():
    scenario = TaskScenario(
        make_task(runAt=after(100).isoformat()), make_task_type(backoff={"initial": "0s"})
    )
    observed = record_observations(scenario)
    scenario.update_snapshot(now=after(103)).claim()
    scenario.update_snapshot(now=after(110)).observe_attempt(Running(after(105)))
    scenario.update_snapshot(now=after(112)).observe_attempt(Exited(1))
    scenario.update_snapshot(now=after(114)).claim()
    scenario.update_snapshot(now=after(115)).observe_attempt(Exited(0))
    scenario.decide_until_stable()
    assert observed == [
        AttemptStarted("work", 3),
        AttemptEnded("work", "Failed", 7),
        AttemptStarted("work", 2),
        AttemptEnded("work", "Succeeded", 1),
        RunEnded("work", "Succeeded"),
    ]


def test_a_lost_worker_is_not_a_failure_and_its_restart_is_not_late():
    scenario = TaskScenario()
    observed = record_observations(scenario)
    scenario.claim()
    scenario.update_snapshot(now=after(200)).observe_attempt(WorkerLost("evicted"))
    scenario.claim()
    assert observed == [AttemptStarted("work", 0), AttemptEnded("work", "Interrupted", 200)]


def test_recurring_runs_are_counted_when_the_history_is_full_and_jitter_is_not_drift():
    scenario = TaskScenario(
        make_task(schedule={"interval": "1h", "jitter": "30m"}), make_task_type(maxAttempts=1)
    )
    observed = record_observations(scenario)
    for code in (0, 1) * 4:
        scenario.attempt(Exited(code))
    outcomes = ["Succeeded", "Failed"] * 4
    assert [item.outcome for item in observed if isinstance(item, RunEnded)] == outcomes
    assert [item.outcome for item in observed if isinstance(item, AttemptEnded)] == outcomes
    assert [item.drift for item in observed if isinstance(item, AttemptStarted)] == [0] * 8


def test_stages_count_as_attempts_of_their_types_and_as_one_run_without_a_type():
    flow = StagesScenario(work("first"), work("second"))
    observed = record_observations(flow)
    flow.claim()
    flow.update_snapshot(now=after(50)).observe_attempt(Exited(0))
    flow.update_snapshot(now=after(54)).attempt(Exited(0))
    assert observed[1:] == [
        AttemptEnded("work", "Succeeded", 50),
        AttemptStarted("work", 4),
        AttemptEnded("work", "Succeeded", 0),
        RunEnded("", "Succeeded"),
    ]


def test_time_spent_suspended_is_not_drift():
    scenario = TaskScenario(make_task(suspend=True))
    observed = record_observations(scenario)
    scenario.decide_until_stable()
    scenario.edit(suspend=False).update_snapshot(now=after(9000)).claim()
    assert (scenario.status.phase, observed) == ("Running", [])
