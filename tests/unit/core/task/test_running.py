"""Tests how a claimed attempt is monitored, timed out and taken over."""

import pytest

from tests.unit.builders import START, TaskScenario, after, make_task, make_task_type
from treadle.api.task_status import Cause, Progress
from treadle.core.attempts.states import (
    AttemptObservation,
    Exited,
    NotCreated,
    Running,
    RunningOnWorker,
    Starting,
)
from treadle.core.task.decision import Action, QueueOwner

NO_IMAGE = Cause(reason="ErrImagePull", message="not found")
SUCCESSOR = QueueOwner("two", epoch=2)


def phase_and_reason(scenario):
    return scenario.status.phase, scenario.status.reason


def test_a_timeout_is_enforced_only_after_a_direct_read():
    scenario = TaskScenario(task_type=make_task_type(timeout="10s"))
    scenario.claim()
    assert scenario.update_snapshot(now=after(31)).observe_attempt(
        Running(since=after(30))
    ).requeue_at == after(40)
    assert (
        scenario.update_snapshot(now=after(40)).observe_attempt(Running(since=after(30))).action
        is Action.INSPECT
    )
    scenario.observe_attempt(Running(since=after(30)), confirmed=True)
    assert (scenario.status.attempts, scenario.status.retry.cause.reason) == (1, "Timeout")


@pytest.mark.parametrize("node_clock_error", [-300, 300])
def test_a_wrong_node_clock_barely_moves_the_deadline(node_clock_error):
    scenario = TaskScenario(task_type=make_task_type(timeout="10s"))
    scenario.claim()
    assert (
        after(10)
        <= scenario.update_snapshot(now=after(2)).observe_attempt(Running(after(node_clock_error))).requeue_at
        <= after(12)
    )


def test_work_that_ended_before_a_cancellation_keeps_its_outcome():
    scenario = TaskScenario()
    scenario.claim()
    scenario.edit(cancel=True).observe_attempt(Exited(0, b'{"result": 1}'))
    assert (scenario.status.phase, scenario.status.result) == ("Succeeded", 1)


def test_an_inherited_claim_with_no_job_is_inspected_then_queued_then_started_with_its_token():
    scenario = TaskScenario()
    token = scenario.claim().status.claim.token
    scenario.update_snapshot(owner=SUCCESSOR, now=after(3600))
    assert scenario.decide().action is Action.INSPECT
    scenario.update_snapshot(attempt=AttemptObservation(NotCreated(), inspected_at=after(3600)))
    waiting = scenario.decide()
    assert (waiting.action, waiting.entry.claimed, scenario.status.claim.owner) == (None, True, "one")

    assert scenario.decide(assignment=scenario.assignment(waiting.entry)).action is Action.START
    claim = scenario.status.claim
    assert (claim.owner, claim.epoch, claim.token, claim.deadline) == ("two", 2, token, after(4200))


def test_an_inherited_claim_is_not_started_after_the_params_change():
    scenario = TaskScenario()
    scenario.claim()
    scenario.edit(params={"new": 1}).decide(owner=SUCCESSOR, attempt=AttemptObservation(inspected_at=START))
    assert (scenario.status.claim, scenario.status.attempts) == (None, 0)


@pytest.mark.parametrize(
    ("on_loss", "phase"), [("Restart", "Scheduled"), ("Close", "Failed"), ("Suspend", "Suspended")]
)
def test_on_worker_loss_applies_if_an_unresponsive_node_may_have_started_the_work(on_loss, phase):
    scenario = TaskScenario(make_task(onWorkerLoss=on_loss))
    scenario.claim()
    scenario.update_snapshot(now=after(600)).observe_attempt(Starting(maybe_running=True), confirmed=True)
    assert scenario.status.phase == phase


def test_an_attempt_that_cannot_start_is_released_only_when_preempted_and_after_a_delay():
    scenario = TaskScenario()
    scenario.claim()
    assert (
        scenario.update_snapshot(now=after(1))
        .observe_attempt(Starting(NO_IMAGE), preempted=True, confirmed=True)
        .status.claim
    )
    assert (
        scenario.update_snapshot(now=after(60))
        .observe_attempt(Starting(NO_IMAGE), confirmed=True)
        .status.claim
    )
    scenario.observe_attempt(Starting(NO_IMAGE), preempted=True, confirmed=True)
    assert (*phase_and_reason(scenario), scenario.status.attempts) == ("Scheduled", "ErrImagePull", 0)


def test_an_edit_replaces_an_attempt_that_cannot_start_without_a_backoff():
    scenario = TaskScenario(make_task(cost=5000))
    scenario.claim()
    scenario.edit(cost=1).observe_attempt(Starting(NO_IMAGE), confirmed=True)
    assert scenario.decide().entry.cost == 1


def test_a_deadline_reached_on_an_unresponsive_node_counts_as_a_lost_worker():
    scenario = TaskScenario(make_task(onWorkerLoss="Close"))
    scenario.claim()
    scenario.observe_attempt(Running(START))
    scenario.update_snapshot(now=after(300)).observe_attempt(
        Running(START, node_unreachable=True), confirmed=True
    )
    assert (*phase_and_reason(scenario), scenario.status.attempts) == ("Failed", "WorkerLost", 0)


def test_after_an_outage_a_node_gets_time_to_report_that_the_work_ended():
    scenario = TaskScenario(task_type=make_task_type(timeout="10s"))
    scenario.attempt(Running(START))
    scenario.update_snapshot(now=after(120), owner=QueueOwner("one", 2, reconnected_at=after(120)))
    assert scenario.observe_attempt(Running(START), confirmed=True).requeue_at == after(150)
    assert (
        "timeout"
        in scenario.update_snapshot(now=after(150))
        .observe_attempt(Running(START), confirmed=True)
        .status.error
    )


def test_stalled_progress_is_reported_once_and_cleared_when_it_changes():
    scenario = TaskScenario(task_type=make_task_type(stallAfter="1m"))
    scenario.claim()

    def report_progress(done, now):
        return scenario.update_snapshot(now=after(now)).decide(
            attempt=AttemptObservation(RunningOnWorker(), progress=Progress(done=done))
        )

    assert report_progress(1, now=5).requeue_at == after(65)
    assert ([len(report_progress(1, now).events) for now in (65, 70)], scenario.status.reason) == (
        [1, 0],
        "ProgressStalled",
    )
    assert report_progress(2, now=80).status.reason == "Working"
