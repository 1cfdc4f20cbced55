from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.unit.builders import START, TaskScenario, after, make_task, make_task_type
from treadle.api.task_status import DEFAULT_STATUS, Cause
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
SUCCESSOR = QueueOwner("two", epoch=2)


def shown(scenario):
    return scenario.status.phase, scenario.status.reason


def test_a_queued_task_costs_no_write_for_ten_minutes_and_one_after_a_long_wait():
    scenario = TaskScenario().change(limited_by=Cause(reason="QueueFull", message="full"))
    decision = scenario.decide(now=after(600))
    assert decision.status == DEFAULT_STATUS
    assert decision.entry

    said = scenario.decide(now=decision.requeue_at).status
    assert said.reason == "QueueFull"
    assert (
        scenario.decide(now=after(9000), limited_by=Cause(reason="RateLimit", message="slow")).status == said
    )


def test_a_task_is_not_offered_a_millisecond_early():
    scenario = TaskScenario(make_task(runAt=after(60).isoformat()))
    early = scenario.decide(now=after(59.999))
    assert (early.entry, early.requeue_at, scenario.status.phase) == (None, after(60), "Scheduled")
    assert scenario.decide(now=after(60)).entry


def test_a_task_with_no_run_at_is_due_even_if_our_clock_is_behind_its_creation():
    assert TaskScenario().decide(now=after(-1)).entry


def test_a_grant_for_another_cost_does_not_claim():
    scenario = TaskScenario()
    assignment = scenario.assignment(scenario.decide().entry)
    assert scenario.edit(cost=10).decide(assignment=assignment).status.claim is None


def test_the_tasks_settings_beat_overrides_which_beat_the_types_which_beat_defaults():
    settings = {"defaults": {"timeout": "1m", "maxAttempts": 7}, "costOverrides": {"work": 5, "shop/work": 6}}
    claim = TaskScenario(make_task(), make_task_type(timeout="2m", cost=1), **settings).claim().status.claim
    assert (claim.timeout, claim.max_attempts, claim.cost) == (timedelta(minutes=2), 7, 6)
    assert TaskScenario(make_task(cost="Large"), **settings).claim().status.claim.cost == 4


@pytest.mark.parametrize(
    ("field", "ceiling", "above"),
    [("timeout", "1h", "61m"), ("maxAttempts", 5, 6), ("cost", 4, 10), ("priority", 50, 51)],
)
def test_ceilings_bind_a_tasks_own_values_only(field, ceiling, above):
    ceilings = {field: ceiling}
    assert (
        f"spec.{field} is above"
        in TaskScenario(make_task(**{field: above}), ceilings=ceilings).decide().status.message
    )
    assert TaskScenario(make_task(**{field: ceiling}), ceilings=ceilings).decide().entry
    assert TaskScenario(make_task(), make_task_type(**{field: above}), ceilings=ceilings).decide().entry


def test_backoff_grows_to_its_cap():
    scenario = TaskScenario(
        task_type=make_task_type(maxAttempts=9, backoff={"initial": "10s", "factor": 3, "max": "1m"})
    )
    for full in (10, 30, 60, 60):
        scenario.attempt(Exited(1))
        assert 0.8 * full <= (scenario.status.run_at - scenario.snapshot.now).total_seconds() <= full


def test_cost_grows_only_after_running_out_of_memory_and_only_to_max_cost():
    scenario = TaskScenario(task_type=make_task_type(cost=2, maxCost=7, maxAttempts=9))
    costs = []
    for out_of_memory in (False, True, True, True, True):
        costs.append(scenario.claim().status.claim.cost)
        scenario.observe_attempt(Exited(137, out_of_memory=out_of_memory))
    assert costs == [2, 2, 4, 7, 7]


def test_a_timeout_is_judged_only_on_a_direct_read():
    scenario = TaskScenario(task_type=make_task_type(timeout="10s"))
    scenario.claim()
    assert scenario.change(now=after(31)).observe_attempt(Running(since=after(30))).requeue_at == after(40)
    assert scenario.change(now=after(40)).observe_attempt(Running(since=after(30))).action is Action.INSPECT
    scenario.observe_attempt(Running(since=after(30)), confirmed=True)
    assert (scenario.status.attempts, scenario.status.retry.cause.reason) == (1, "Timeout")


@pytest.mark.parametrize("node_clock_error", [-300, 300])
def test_a_nodes_wrong_clock_does_not_move_the_deadline_far(node_clock_error):
    scenario = TaskScenario(task_type=make_task_type(timeout="10s"))
    scenario.claim()
    assert (
        after(10)
        <= scenario.change(now=after(2)).observe_attempt(Running(after(node_clock_error))).requeue_at
        <= after(12)
    )


def test_work_that_ended_before_a_cancel_took_hold_keeps_its_outcome():
    scenario = TaskScenario()
    scenario.claim()
    scenario.edit(cancel=True).observe_attempt(Exited(0, b'{"result": 1}'))
    assert (scenario.status.phase, scenario.status.result) == ("Succeeded", 1)


def test_a_task_with_a_bad_spec_can_still_be_cancelled():
    assert (
        TaskScenario(make_task(params={"a": "x" * 70_000}, cancel=True)).decide().status.phase == "Cancelled"
    )


def test_a_failed_run_leaves_the_state_as_it_was():
    scenario = TaskScenario(task_type=make_task_type(maxAttempts=1))
    scenario.attempt(Exited(0, b'{"state": {"cursor": 1}}'))
    scenario.edit(params={"again": True}).attempt(Exited(1, b'{"state": {"cursor": 2}}'))
    assert (scenario.status.phase, scenario.status.state) == ("Failed", {"cursor": 1})


def test_status_stays_bounded_over_many_runs():
    scenario = TaskScenario()
    for run in range(50):
        scenario.edit(params={"run": run}).attempt(Exited(0, b'{"result": "%s"}' % (b"x" * 60_000)))
    assert len({run.run_id for run in scenario.status.history}) == 5
    assert len(scenario.status.model_dump_json()) < 64_000


def test_an_inherited_claim_with_no_job_is_checked_then_queued_then_started_under_its_token():
    scenario = TaskScenario()
    token = scenario.claim().status.claim.token
    scenario.change(owner=SUCCESSOR, now=after(3600))
    assert scenario.decide().action is Action.INSPECT
    scenario.change(attempt=AttemptObservation(NotCreated(), confirmed_at=after(3600)))
    waiting = scenario.decide()
    assert (waiting.action, waiting.entry.claimed, scenario.status.claim.owner) == (None, True, "one")

    assert scenario.decide(assignment=scenario.assignment(waiting.entry)).action is Action.START
    claim = scenario.status.claim
    assert (claim.owner, claim.epoch, claim.token, claim.deadline) == ("two", 2, token, after(4200))


def test_an_inherited_claim_is_not_started_with_params_that_it_was_not_claimed_for():
    scenario = TaskScenario()
    scenario.claim()
    scenario.edit(params={"new": 1}).decide(owner=SUCCESSOR, attempt=AttemptObservation(confirmed_at=START))
    assert (scenario.status.claim, scenario.status.attempts) == (None, 0)


@pytest.mark.parametrize(
    ("on_loss", "phase"), [("Restart", "Scheduled"), ("Close", "Failed"), ("Suspend", "Suspended")]
)
def test_a_silent_node_may_have_started_the_work(on_loss, phase):
    scenario = TaskScenario(make_task(onWorkerLoss=on_loss))
    scenario.claim()
    scenario.change(now=after(600)).observe_attempt(Starting(maybe_running=True), confirmed=True)
    assert scenario.status.phase == phase


def test_a_stuck_attempt_gives_way_only_when_crowded_and_after_a_while():
    scenario = TaskScenario()
    scenario.claim()
    assert (
        scenario.change(now=after(1))
        .observe_attempt(Starting(NO_IMAGE), preempted=True, confirmed=True)
        .status.claim
    )
    assert scenario.change(now=after(60)).observe_attempt(Starting(NO_IMAGE), confirmed=True).status.claim
    scenario.observe_attempt(Starting(NO_IMAGE), preempted=True, confirmed=True)
    assert (*shown(scenario), scenario.status.attempts) == ("Scheduled", "ErrImagePull", 0)


def test_correcting_the_task_frees_a_stuck_attempt_and_ends_the_wait_for_the_next():
    scenario = TaskScenario(make_task(cost=5000))
    scenario.claim()
    scenario.edit(cost=1).observe_attempt(Starting(NO_IMAGE), confirmed=True)
    assert scenario.decide().entry.cost == 1


def test_a_deadline_reached_on_a_silent_node_is_a_lost_worker():
    scenario = TaskScenario(make_task(onWorkerLoss="Close"))
    scenario.claim()
    scenario.observe_attempt(Running(START))
    scenario.change(now=after(300)).observe_attempt(Running(START, cut_off=True), confirmed=True)
    assert (*shown(scenario), scenario.status.attempts) == ("Failed", "WorkerLost", 0)


def test_a_long_wait_is_looked_at_again_until_its_cause_is_known():
    assert TaskScenario().decide(now=after(9000)).requeue_at == after(9010)


def test_a_result_can_ask_for_another_run_a_hold_or_deletion():
    scenario = TaskScenario()
    scenario.attempt(Exited(0, b'{"result": 1, "state": {"n": 1}, "runAt": "2030-01-01T13:00:00Z"}'))
    status = scenario.status
    assert (status.phase, status.run_at, status.result, status.attempts) == ("Scheduled", after(3600), 1, 0)
    assert scenario.decide(now=after(3599)).entry is None

    scenario.attempt(Exited(0, b'{"suspend": true}'))
    assert (*shown(scenario), scenario.status.state) == ("Suspended", "SuspendedByResult", {"n": 1})
    scenario.change(task=replace(scenario.snapshot.task, resume_request="1"))
    assert scenario.attempt(Exited(0, b'{"delete": true}')).action is Action.DELETE
    assert len({run.run_id for run in scenario.status.history}) == 3


def test_a_restored_task_that_was_not_yet_due_cannot_have_run():
    restored = {"labels": {"velero.io/restore-name": "nightly"}}
    assert TaskScenario(make_task(restored, runAt=after(60).isoformat())).decide().status.phase == "Scheduled"
    assert (
        TaskScenario(make_task(restored, runAt=after(-60).isoformat())).decide().status.reason == "Restored"
    )


SIGHTINGS = st.sampled_from(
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
HAPPENINGS = st.one_of(
    SIGHTINGS,
    st.sampled_from(["room", "room", "takeover", {"suspend": True}, {"suspend": False}, {"cancel": True}]),
    st.integers(1, 4000),
)


@given(st.lists(HAPPENINGS, max_size=40), st.sampled_from(["Restart", "Suspend", "Close"]))
def test_whatever_happens_the_promises_hold(happenings, on_loss):
    scenario = TaskScenario(make_task(runAt=after(100).isoformat(), onWorkerLoss=on_loss))
    for happening in happenings:
        before = scenario.status
        if isinstance(happening, int):
            scenario.change(now=scenario.snapshot.now + timedelta(seconds=happening))
        elif isinstance(happening, dict):
            scenario.edit(**happening)
        elif happening == "takeover":
            scenario.change(owner=QueueOwner("next", scenario.snapshot.owner.epoch + 1))
        elif happening != "room" and before.claim:
            scenario.change(attempt=AttemptObservation(happening, "job", scenario.snapshot.now))
        decision = scenario.decide()
        if happening == "room" and decision.entry and not before.claim:
            scenario.decide(assignment=scenario.assignment(decision.entry))
            scenario.change(attempt=AttemptObservation(Starting(), "job"))

        status = scenario.decide().status
        assert scenario.decide().status == status, "with nothing changed, nothing is written"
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


def test_after_an_outage_a_node_gets_time_to_say_that_the_work_ended():
    scenario = TaskScenario(task_type=make_task_type(timeout="10s"))
    scenario.attempt(Running(START))
    scenario.change(now=after(120), owner=QueueOwner("one", 2, reconnected_at=after(120)))
    assert scenario.observe_attempt(Running(START), confirmed=True).requeue_at == after(150)
    assert (
        "timeout"
        in scenario.change(now=after(150)).observe_attempt(Running(START), confirmed=True).status.error
    )
