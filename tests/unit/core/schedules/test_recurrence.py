"""A recurring Task's life, and the windows and requests that apply to all Tasks."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.unit.builders import START, TaskScenario, after, make_task, make_task_type
from treadle.api.task_status import Progress
from treadle.core.attempts.states import (
    AttemptObservation,
    Exited,
    Running,
    RunningOnWorker,
    Starting,
    WorkerLost,
)
from treadle.core.task.decision import Action
from treadle.core.task.requests import request_triggered_run

OK = Exited(0)


def saying(**report):
    return Exited(0, json.dumps(report).encode())


def minutely(task_type=None, **schedule):
    scenario = TaskScenario(make_task(schedule={"cron": "* * * * *"} | schedule), task_type)
    scenario.decide()
    return scenario


def seconds(time):
    return time and (time - START).total_seconds()


def run(scenario, takes=0, ending=OK):
    """Runs the next run as soon as it is due, and returns its slot."""
    slot = scenario.claim().status.scheduled_at
    scenario.change(now=scenario.snapshot.now + timedelta(seconds=takes)).observe_attempt(ending)
    return seconds(slot)


def standing(scenario):
    return scenario.status.phase, seconds(scenario.status.run_at), scenario.status.skipped_slots


def truths(scenario):
    return {condition.type: condition.status for condition in scenario.status.conditions}


def test_an_interval_runs_at_once_and_never_drifts():
    scenario = TaskScenario(make_task(schedule={"interval": "10s"}))
    assert [run(scenario, takes=3.21) for _ in range(200)] == list(range(0, 2000, 10))
    assert len(scenario.status.model_dump_json()) < 4000


def test_a_cron_is_ready_once_scheduled_and_starts_at_its_first_slot_from_run_at():
    assert (standing(minutely()), truths(minutely())) == (
        ("Scheduled", 60, None),
        {"Ready": "True", "Succeeded": "Unknown"},
    )
    assert run(TaskScenario(make_task(schedule={"cron": "* * * * *"}, runAt=after(600).isoformat()))) == 600


@pytest.mark.parametrize(
    ("policy", "slots", "skipped"),
    [
        ({}, [10800, 10860], 179),
        ({"misfire": "Skip"}, [10860, 10920], 180),
        ({"misfire": "CatchUp", "catchUpLimit": 3}, [10680, 10740, 10800, 10860], 177),
    ],
    ids=str,
)
def test_three_hours_without_an_operator(policy, slots, skipped):
    scenario = minutely(**policy).change(now=after(10830))
    assert ([run(scenario) for _ in slots], scenario.status.skipped_slots) == (slots, skipped)


@pytest.mark.parametrize(
    ("misfire", "slots", "skipped"),
    [("RunOnce", [180, 240], 1), ("Skip", [240, 300], 2), ("CatchUp", [120, 180], None)],
)
def test_a_run_that_overlaps_its_next_slots_is_a_misfire(misfire, slots, skipped):
    scenario = minutely(misfire=misfire)
    run(scenario, takes=121)
    assert ([run(scenario) for _ in slots], scenario.status.skipped_slots) == (slots, skipped)


def test_under_skip_a_little_lateness_or_a_wait_for_capacity_is_no_misfire():
    assert run(minutely(misfire="Skip").change(now=after(69))) == 60
    scenario = minutely(misfire="Skip")
    waiting = scenario.wait(60).status
    assert scenario.wait(200).status == waiting
    assert (run(scenario), scenario.status.skipped_slots) == (180, 2)


@pytest.mark.parametrize("misfire", ["RunOnce", "Skip", "CatchUp"])
def test_resuming_runs_nothing_for_the_pause(misfire):
    scenario = minutely(misfire=misfire)
    scenario.edit(suspend=True).decide()
    assert truths(scenario)["Ready"] == "True"
    scenario.edit(suspend=False).wait(610)
    assert standing(scenario) == ("Scheduled", 660, 10)


def test_editing_a_schedule_runs_nothing_at_once():
    scenario = TaskScenario(make_task(schedule={"interval": "1h"}))
    run(scenario)
    for edit, due in (
        ({"schedule": {"interval": "10m"}}, 1200),
        ({"params": {"new": 1}}, 1200),
        ({"schedule": {"interval": "10m", "misfire": "Skip"}}, 1200),
        ({"schedule": {"cron": "0 * * * *"}}, 3600),
        ({"schedule": {"rrule": "FREQ=HOURLY"}}, 4600),
    ):
        scenario.edit(**edit).wait(1000)
        assert standing(scenario) == ("Scheduled", due, None)
    scenario.edit(schedule=None).decide()
    assert (scenario.status.phase, len(scenario.status.history)) == ("Succeeded", 1)
    scenario.edit(schedule={"interval": "10m"}).decide()
    assert standing(scenario) == ("Scheduled", 1200, None)


def test_jitter_delays_each_run_differently_and_loses_no_slot():
    scenario, delays = minutely(jitter="1h"), set()
    for slot in range(60, 3000, 60):
        assert run(scenario) == slot
        delays.add(seconds(scenario.snapshot.now) - slot)
    assert (len(delays) > 40, min(delays) >= 0, max(delays) < 60) == (True, True, True)


@pytest.mark.parametrize(
    "schedule",
    [{"cron": "0 0 30 2 *"}, {"cron": "0 0 0 1 1 ? 2020"}, {"rrule": "FREQ=DAILY;UNTIL=20200101"}],
    ids=str,
)
def test_a_schedule_that_can_never_fire_blocks_its_task_until_corrected(schedule):
    scenario = TaskScenario(make_task(schedule=schedule))
    assert "can never fire" in scenario.decide().status.message
    assert (scenario.status.phase, truths(scenario)["Ready"]) == ("Blocked", "False")
    scenario.edit(schedule={"cron": "@hourly"}).wait(7300)
    assert standing(scenario) == ("Scheduled", 10800, None)


def test_a_rule_ends_with_its_count():
    scenario = TaskScenario(make_task(schedule={"rrule": "FREQ=MINUTELY;COUNT=2"}))
    assert [run(scenario), run(scenario)] == [0, 60]
    assert (scenario.status.phase, scenario.status.reason, scenario.status.attempts) == (
        "Succeeded",
        "ScheduleEnded",
        1,
    )
    assert scenario.wait(9000).status.finished_at == after(60)


def test_a_failed_run_goes_on_to_the_next_slot_and_an_unrecoverable_one_stops():
    scenario = minutely(make_task_type(maxAttempts=1))
    run(scenario, ending=Exited(1))
    assert (standing(scenario), truths(scenario)) == (
        ("Scheduled", 120, None),
        {"Ready": "True", "Succeeded": "False"},
    )
    assert "The last run failed" in scenario.status.message
    run(scenario, ending=saying(error={"retry": False}))
    assert scenario.wait(1000).status.phase == "Failed"
    scenario.edit(params={"mended": True}).decide()
    assert standing(scenario)[:2] == ("Scheduled", 1020)


@pytest.mark.parametrize(
    ("on_loss", "after_it"),
    [("Reschedule", ("Scheduled", 180)), ("Close", ("Failed", None)), ("Restart", ("Pending", 60))],
)
def test_a_lost_worker(on_loss, after_it):
    scenario = minutely(make_task_type(onWorkerLoss=on_loss))
    run(scenario, takes=70, ending=WorkerLost("evicted"))
    assert standing(scenario)[:2] == after_it


def test_a_one_shot_has_no_next_slot_so_reschedule_restarts_it():
    scenario = TaskScenario(make_task(onWorkerLoss="Reschedule"))
    scenario.attempt(WorkerLost("evicted"))
    assert scenario.status.phase == "Pending"


def test_cancelling_as_a_run_ends_closes_the_task():
    scenario = minutely()
    scenario.claim()
    scenario.edit(cancel=True).observe_attempt(OK)
    assert scenario.edit(cancel=False).ask("run_now").decide().status.phase == "Cancelled"


def test_a_result_sets_the_next_run_or_the_schedule_until_the_spec_is_edited():
    scenario = minutely()
    assert [run(scenario, ending=saying(runAt=after(250).isoformat())), run(scenario)] == [60, 250]
    assert [run(scenario, ending=saying(schedule={"interval": "7s"})), run(scenario), run(scenario)] == [
        300,
        307,
        314,
    ]
    assert scenario.status.skipped_slots is None
    scenario.edit(schedule={"cron": "*/10 * * * *"}).decide()
    assert standing(scenario)[1] == 600


def test_a_one_shot_may_make_itself_recur_but_not_by_a_bad_schedule():
    scenario = TaskScenario()
    run(scenario, ending=saying(schedule={"cron": "nonsense"}, state={"a": 1}))
    assert (scenario.status.retry.cause.reason, scenario.status.state) == ("InvalidResult", None)
    run(scenario, ending=saying(schedule={"cron": "@hourly"}))
    assert standing(scenario)[:2] == ("Scheduled", 3600)


def test_run_now_does_not_shift_a_cron_and_during_a_run_queues_just_one_more():
    scenario = minutely().change(now=after(10)).ask("run_now")
    assert seconds(scenario.claim().status.scheduled_at) == 10
    for token in ("2", "3"):
        scenario.ask("run_now", token).observe_attempt(Running(START))
    scenario.observe_attempt(OK)
    assert [run(scenario), run(scenario)] == [10, 60]
    assert scenario.status.last_run_now == "3"


def test_run_now_repeats_a_finished_one_shot_and_brings_forward_a_waiting_one():
    scenario = TaskScenario(make_task(runAt=after(3600).isoformat(), rerun="Never"))
    scenario.decide()
    scenario.ask("run_now").attempt(Exited(1))
    scenario.ask("run_now", "2").attempt(OK)
    assert (scenario.status.phase, scenario.status.attempts, scenario.snapshot.now) == ("Succeeded", 2, START)
    scenario.ask("run_now", "3").attempt(OK)
    assert len(scenario.wait(7200).status.history) == 2


def test_an_on_demand_task_waits_for_ever_and_is_triggered_once_for_a_run():
    scenario = TaskScenario(make_task(schedule={"onDemand": True}))
    assert (scenario.wait(10**7).requeue_at, scenario.status.reason) == (None, "OnDemand")
    scenario.change(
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


def test_triggers_are_fired_after_success_only_and_before_the_task_is_deleted():
    spec = {"triggers": ["next"], "ttlAfterFinished": "0s", "maxAttempts": 1}
    assert TaskScenario(make_task(**spec)).attempt(OK).action is Action.TRIGGER
    assert TaskScenario(make_task(**spec)).attempt(Exited(1)).action is Action.DELETE


def test_reset_stops_the_attempt_and_goes_back_to_the_start():
    scenario = TaskScenario(make_task(initialState={"n": 0}))
    scenario.attempt(saying(result=1, state={"n": 1}, runAt=START.isoformat()))
    scenario.attempt(Exited(1))
    scenario.claim()
    status = scenario.ask("reset").observe_attempt(Running(START)).status
    assert (status.claim, status.attempts, status.state, status.error, status.last_reset) == (
        None,
        0,
        None,
        None,
        "1",
    )
    assert scenario.claim().status.claim.state == {"n": 0}


def test_reset_is_no_cause_of_a_recurring_run():
    scenario = minutely()
    run(scenario, ending=saying(state={"n": 1}, schedule={"interval": "1s"}))
    scenario.ask("reset").decide()
    assert (standing(scenario), scenario.status.state) == (("Scheduled", 120, None), None)


def test_nothing_starts_after_start_by_and_moving_it_lets_the_task_run():
    scenario = TaskScenario(make_task(startBy=after(30).isoformat()))
    assert scenario.wait(30).entry
    assert scenario.decide(now=scenario.decide().requeue_at).status.reason == "StartByPassed"
    scenario.edit(startBy=after(90).isoformat()).wait(40)
    scenario.attempt(Exited(1))
    assert (scenario.wait(91).status.phase, scenario.status.attempts) == ("Failed", 1)


def test_a_pod_that_has_not_started_by_start_by_is_given_up():
    scenario = TaskScenario(make_task(startBy=after(30).isoformat()))
    scenario.claim()
    scenario.change(now=scenario.observe_attempt(Starting()).requeue_at).observe_attempt(
        Starting(), confirmed=True
    )
    assert (scenario.status.reason, scenario.status.attempts) == ("StartByPassed", 0)


def test_finish_by_shortens_the_timeout_and_ends_a_schedule():
    scenario = TaskScenario(make_task(schedule={"interval": "20s"}, finishBy=after(30).isoformat()))
    run(scenario)
    assert scenario.claim().status.claim.timeout == timedelta(seconds=10)
    scenario.observe_attempt(OK)
    assert (scenario.status.phase, scenario.status.reason) == ("Succeeded", "ScheduleEnded")
    scenario.edit(finishBy=after(500).isoformat()).wait(110)
    assert standing(scenario)[:2] == ("Scheduled", 120)


def test_progress_that_stands_still_is_flagged_once_and_cleared():
    scenario = TaskScenario(task_type=make_task_type(stallAfter="1m"))
    scenario.claim()

    def reports(done, now):
        return scenario.change(now=after(now)).decide(
            attempt=AttemptObservation(RunningOnWorker(), progress=Progress(done=done))
        )

    assert reports(1, now=5).requeue_at == after(65)
    assert ([len(reports(1, now).events) for now in (65, 70)], scenario.status.reason) == (
        [1, 0],
        "ProgressStalled",
    )
    assert reports(2, now=80).status.reason == "Working"


@pytest.mark.parametrize("settings", [{"paused": True}, {"queues": {"paused": ["shop/default"]}}], ids=str)
def test_a_pause_starts_nothing(settings):
    decision = TaskScenario(**settings).decide()
    assert (decision.entry, decision.status.reason) == (None, "Paused")
    assert TaskScenario(queues={"paused": ["other/default"]}).decide().entry


def test_a_run_is_marked_for_the_webhook_and_its_task_stays_until_it_is_told():
    webhook = {"url": "http://127.0.0.1/runs", "selector": {"matchLabels": {"audit": "yes"}}}
    assert (
        TaskScenario(make_task(ttlAfterFinished="0s"), runWebhook=webhook).attempt(OK).action is Action.DELETE
    )
    scenario = TaskScenario(
        make_task({"labels": {"audit": "yes"}}, ttlAfterFinished="0s"), runWebhook=webhook
    )
    assert (scenario.attempt(OK).action, scenario.status.history[0].unreported) == (None, True)
    assert scenario.decide(reported={scenario.status.run_id}).action is Action.DELETE


@given(
    st.sampled_from(["RunOnce", "Skip", "CatchUp"]),
    st.sampled_from([None, "45s"]),
    st.lists(st.tuples(st.sampled_from(["wait", "run", "run", "suspend"]), st.integers(0, 400)), max_size=25),
)
def test_every_slot_is_run_once_or_counted_as_skipped(misfire, jitter, steps):
    scenario, slots = minutely(misfire=misfire, jitter=jitter, catchUpLimit=3), []
    for step, span in steps:
        if step == "run":
            slots.append(run(scenario, takes=span))
            assert scenario.status.history[0].started_at >= after(slots[-1])
        else:
            scenario.edit(suspend=step == "suspend").decide()
            scenario.edit(suspend=False).wait(seconds(scenario.snapshot.now) + span)
        status = scenario.decide().status
        assert scenario.decide().status == status
        assert len(slots) + (status.skipped_slots or 0) == seconds(status.schedule.next_slot) / 60 - 1
    assert slots == sorted(set(slots))


@pytest.mark.parametrize("schedule", [{"cron": "*/2 * * * *"}, None])
def test_an_edit_does_not_reopen_a_schedule_whose_window_is_still_closed(schedule):
    scenario = TaskScenario(make_task(schedule={"cron": "* * * * *"}, startBy=after(90).isoformat()))
    run(scenario)
    scenario.wait(200)
    scenario.edit(schedule=schedule).decide()
    assert scenario.status == scenario.wait(300).status == scenario.wait(400).status
    assert scenario.status.reason == "ScheduleEnded"


@pytest.mark.parametrize(
    "schedule",
    [
        {
            "rrule": "FREQ=YEARLY;BYMONTH=3;BYDAY=2SU;BYHOUR=2",
            "timeZone": "America/New_York",
            "onClockChange": "Skip",
        },
        {"cron": "*/10 2 * 3 SUNL", "timeZone": "Europe/Paris"},
    ],
)
def test_a_schedule_that_names_only_times_that_the_clocks_skip_is_blocked(schedule):
    assert "clocks skip" in TaskScenario(make_task(schedule=schedule)).decide().status.message


def test_a_slot_with_no_findable_successor_blocks_for_good():
    scenario = TaskScenario(
        make_task(schedule={"rrule": "FREQ=MINUTELY;BYHOUR=9;BYMONTH=1"}, runAt="2030-01-31T09:59:00Z")
    )
    scenario.decide()
    scenario.change(now=scenario.status.run_at)
    assert (scenario.decide_until_stable().entry, scenario.status.reason) == (None, "InvalidSchedule")


def test_an_offer_that_nobody_took_is_no_run_after_a_pause_or_an_edit():
    for changes in ([{"suspend": True}, {"suspend": False}], [{"schedule": {"onDemand": True}}]):
        scenario = minutely(make_task_type(runner="External"))
        assert scenario.claim().status.offer
        for change in changes:
            scenario.edit(**change).change(
                now=scenario.snapshot.now + timedelta(hours=1)
            ).decide_until_stable()
        assert scenario.status.phase == "Scheduled"


def test_a_restored_schedule_does_not_repeat_its_past():
    about = {"labels": {"velero.io/restore-name": "x"}}
    schedule = {"cron": "* * * * *", "misfire": "CatchUp"}
    assert run(TaskScenario(make_task(about, schedule=schedule, runAt=after(-9000).isoformat()))) == 60


@pytest.mark.parametrize("request_", ["reset", "run_now"])
def test_dropping_the_time_that_a_result_asked_for_brings_the_slots_back(request_):
    scenario = minutely()
    run(scenario, ending=saying(runAt=after(86400).isoformat()))
    scenario.change(now=after(100)).ask(request_).decide_until_stable()
    assert seconds(scenario.status.schedule.next_slot) == 120


def test_the_slots_of_a_pause_are_skipped_though_the_task_is_then_blocked():
    scenario = minutely(misfire="CatchUp")
    kind = scenario.snapshot.task_type
    scenario.edit(suspend=True).decide()
    scenario.edit(suspend=False).change(task_type=None).wait(6000)
    assert run(scenario.change(task_type=kind)) == 6060


def test_a_schedule_given_to_a_one_shot_that_gave_up_takes_effect():
    scenario = TaskScenario()
    scenario.attempt(saying(error={"retry": False}))
    assert scenario.edit(schedule={"cron": "* * * * *"}).decide_until_stable().status.phase == "Scheduled"


def test_skip_still_runs_the_slot_that_is_on_time():
    scenario = minutely(misfire="Skip", tolerance="0s")
    assert (run(scenario.change(now=after(180.5))), scenario.status.skipped_slots) == (180, 2)


def test_a_request_that_a_due_slot_answers_outlives_an_edit():
    scenario = minutely()
    scenario.change(now=after(60)).ask("run_now").decide()
    assert scenario.edit(schedule={"cron": "0 0 1 1 *"}).decide().entry


def test_a_reset_starts_no_run_and_a_cancel_between_runs_records_none():
    scenario = minutely()
    run(scenario, ending=saying(result=1))
    scenario.claim()
    assert scenario.change(now=after(200)).ask("reset").decide_until_stable().status.phase == "Scheduled"
    assert len(scenario.edit(cancel=True).decide_until_stable().status.history) == 1


def test_an_interval_made_suspended_runs_when_it_is_resumed():
    scenario = TaskScenario(make_task(schedule={"interval": "7d"}, suspend=True))
    scenario.decide()
    assert run(scenario.edit(suspend=False).change(now=after(50))) == 50


def test_a_rule_with_no_start_loses_no_run():
    scenario = TaskScenario(
        make_task(schedule={"rrule": "FREQ=DAILY;BYHOUR=12;COUNT=1"}, runAt=after(1800).isoformat())
    )
    assert run(scenario) == 86400
    assert run(TaskScenario(make_task(schedule={"rrule": "FREQ=WEEKLY"}, runAt=after(0.5).isoformat()))) == 1
