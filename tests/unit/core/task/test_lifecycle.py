"""Tests what follows a finished run, and the invariants that every decision must keep."""

from datetime import timedelta

from hypothesis import given
from hypothesis import strategies as st

from tests.unit.builders import START, TaskScenario, after, make_task
from treadle.api.task_status import Cause
from treadle.core.attempts.states import (
    AttemptObservation,
    DeadlineExceeded,
    Exited,
    FailedToStart,
    NeedsInspection,
    NotCreated,
    Running,
    Starting,
    WorkerLost,
)
from treadle.core.task.decision import Action, QueueOwner

NO_IMAGE = Cause(reason="ErrImagePull", message="not found")
ATTEMPT_STATES = st.sampled_from(
    [
        NotCreated(),
        Starting(),
        Starting(NO_IMAGE),
        Running(START),
        NeedsInspection(),
        Exited(0),
        Exited(1),
        DeadlineExceeded(),
        WorkerLost("evicted"),
        FailedToStart(NO_IMAGE),
    ]
)
STEPS = st.one_of(
    ATTEMPT_STATES,
    st.sampled_from(
        ["capacity", "capacity", "takeover", {"suspend": True}, {"suspend": False}, {"cancel": True}]
    ),
    st.integers(1, 4000),
)
OK = Exited(0)


def test_a_task_with_an_invalid_spec_can_still_be_cancelled():
    assert (
        TaskScenario(make_task(params={"a": "x" * 70_000}, cancel=True)).decide().status.phase == "Cancelled"
    )


def test_status_stays_bounded_over_many_runs():
    scenario = TaskScenario()
    for run in range(50):
        scenario.edit(params={"run": run}).attempt(Exited(0, b'{"result": "%s"}' % (b"x" * 60_000)))
    assert len({run.run_id for run in scenario.status.history}) == 5
    assert len(scenario.status.model_dump_json()) < 64_000


@given(st.lists(STEPS, max_size=40), st.sampled_from(["Restart", "Suspend", "Close"]))
def test_the_invariants_hold_for_any_sequence_of_events(steps, on_loss):
    scenario = TaskScenario(make_task(runAt=after(100).isoformat(), onWorkerLoss=on_loss))
    for step in steps:
        before = scenario.status
        if isinstance(step, int):
            scenario.update_snapshot(now=scenario.snapshot.now + timedelta(seconds=step))
        elif isinstance(step, dict):
            scenario.edit(**step)
        elif step == "takeover":
            scenario.update_snapshot(owner=QueueOwner("next", scenario.snapshot.owner.epoch + 1))
        elif step != "capacity" and before.claim:
            scenario.update_snapshot(attempt=AttemptObservation(step, "job", scenario.snapshot.now))
        decision = scenario.decide()
        if step == "capacity" and decision.entry and not before.claim:
            scenario.decide(assignment=scenario.assignment(decision.entry))
            scenario.update_snapshot(attempt=AttemptObservation(Starting(), "job"))

        status = scenario.decide().status
        assert scenario.decide().status == status, "an unchanged snapshot must cause no write"
        assert (status.phase == "Running") == (status.claim is not None)
        assert before.attempts <= status.attempts <= 3
        assert not status.claim or status.claim.started_at >= after(100)
        if before.phase.finished:
            assert (status.phase, status.run_id, status.history) == (
                before.phase,
                before.run_id,
                before.history,
            )
        if on_loss != "Restart" and status.lost_workers:
            assert status.claim is None


def test_triggers_are_sent_only_after_success_and_before_the_task_is_deleted():
    spec = {"triggers": ["next"], "ttlAfterFinished": "0s", "maxAttempts": 1}
    assert TaskScenario(make_task(**spec)).attempt(OK).action is Action.TRIGGER
    assert TaskScenario(make_task(**spec)).attempt(Exited(1)).action is Action.DELETE


def test_a_task_is_not_deleted_until_its_run_is_sent_to_the_webhook():
    webhook = {"url": "http://127.0.0.1/runs", "selector": {"matchLabels": {"audit": "yes"}}}
    assert (
        TaskScenario(make_task(ttlAfterFinished="0s"), runWebhook=webhook).attempt(OK).action is Action.DELETE
    )
    scenario = TaskScenario(
        make_task({"labels": {"audit": "yes"}}, ttlAfterFinished="0s"), runWebhook=webhook
    )
    assert (scenario.attempt(OK).action, scenario.status.history[0].unreported) == (None, True)
    assert scenario.decide(reported_run_ids={scenario.status.run_id}).action is Action.DELETE
