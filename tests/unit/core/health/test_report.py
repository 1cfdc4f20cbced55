"""The health report."""

from dataclasses import replace
from datetime import timedelta

import pytest

from tests.unit.builders import TaskScenario, after, make_task, make_task_type
from treadle.api.base import copy_with
from treadle.api.settings import Settings
from treadle.api.task_status import Cause, Phase, RunRecord
from treadle.api.task_type import WaitingStatus
from treadle.cli.render.health_report import format_health_report
from treadle.core.attempts.states import Exited, FailedToStart, WorkerLost
from treadle.core.health.inputs import HealthInputs, ObservedReplica
from treadle.core.health.percentiles import percentiles
from treadle.core.health.report import build_health_report
from treadle.core.queues.ownership import Replica
from treadle.core.queues.worker_pools import PoolStatus
from treadle.core.reporting.task_type_status import build_task_type_status

NOW = 1000
LIVE = ObservedReplica(Replica("one"), live=True)


def report(*tasks, types=None, replicas=(LIVE,), now=NOW, **settings):
    types = [kind.source for kind in types or [make_task_type()]]
    return build_health_report(
        HealthInputs(tasks, types, replicas, Settings.model_validate(settings), after(now))
    )


def reasons(made):
    return [(cause.level, cause.reason) for cause in made.causes]


def run(start, seconds=1, late=0, outcome="Succeeded", attempts=1):
    times = {
        "scheduled_at": after(start - late),
        "started_at": after(start),
        "finished_at": after(start + seconds),
    }
    return RunRecord(run_id=f"run-{start}", outcome=outcome, attempts=attempts, **times)


def ran(name, *runs, **spec):
    """A Task with these runs behind it, oldest first."""
    task = make_task({"name": name, "uid": name}, **spec)
    phase = Phase.SCHEDULED if "schedule" in spec else runs[-1].outcome
    return replace(task, status=copy_with(task.status, phase=phase, history=runs[::-1]))


def test_percentiles_are_values_that_occurred():
    assert percentiles(range(100, 0, -1)).manifest() == {"p50": 50, "p90": 90, "p99": 99}
    assert (percentiles([7]).p50, percentiles([])) == (7, None)


def test_work_that_goes_well_is_ok_with_its_figures():
    made = report(
        ran("a", run(100, 10, late=1)),
        ran("b", run(200, 30, late=3)),
        make_task(runAt=after(5000).isoformat()),
    )
    assert (made.level, made.causes, made.workload.overdue) == ("OK", [], 0)
    assert (made.drift_seconds.p50, made.drift_seconds.p99, made.types[0].duration_seconds.p90) == (1, 3, 30)


@pytest.mark.parametrize(
    ("replicas", "expected"),
    [
        ([], [("Error", "NoReplica")]),
        ([replace(LIVE, live=False)], [("Error", "NoReplica")]),
        ([ObservedReplica(Replica("one", cordoned=True), True)], [("Error", "AllCordoned")]),
        ([LIVE, ObservedReplica(Replica("two", cordoned=True), True)], [("Warning", "Cordoned")]),
        ([LIVE, ObservedReplica(Replica("two"), False, ("shop/default",))], [("Warning", "ReplicaSilent")]),
        ([LIVE, ObservedReplica(Replica("two"), False)], []),
        ([ObservedReplica(Replica("one", frozenset({"other"})), True)], [("Error", "NotServed")]),
        (None, []),
    ],
)
def test_replicas(replicas, expected):
    assert reasons(report(make_task(), replicas=replicas, now=1)) == expected


def test_overdue_tasks_are_a_warning_behind_a_limit_and_an_error_behind_none():
    assert reasons(report(make_task(), now=59)) == []
    assert reasons(report(make_task(), replicas=None)) == [("Error", "Stalled")]
    kind = make_task_type()
    waiting = WaitingStatus(reason="MaxConcurrency", message="It is at its maxConcurrency of 1.")
    limited = [
        replace(kind, source=replace(kind.source, status=copy_with(kind.source.status, waiting=waiting)))
    ]
    (cause,) = report(make_task(), types=limited).causes
    assert (cause.level, "16m40s" in cause.message, waiting.message in cause.message) == (
        "Warning",
        True,
        True,
    )

    missed = TaskScenario(make_task(runAt=after(100).isoformat()))
    missed.decide_until_stable()
    assert reasons(report(missed.snapshot.task, types=limited)) == [("Error", "Stalled")]
    offered = TaskScenario(task_type=make_task_type(runner="External"))
    offered.claim()
    assert "external workers" in report(offered.snapshot.task).causes[0].message


@pytest.mark.parametrize(
    ("failed", "of", "level"), [(4, 4, "OK"), (1, 10, "OK"), (2, 10, "Warning"), (6, 10, "Error")]
)
def test_failure_rates(failed, of, level):
    tasks = [ran(f"t{n}", run(n, outcome="Failed" if n < failed else "Succeeded")) for n in range(of)]
    made = report(*tasks, ran("old", run(-9000, outcome="Failed")), ran("off", run(5, outcome="Cancelled")))
    assert (made.level, made.types[0].runs, made.types[0].failure_rate) == (level, of, failed / of)


def test_drift_leaves_out_jitter_and_waiting_for_other_tasks():
    scenario = TaskScenario(make_task(schedule={"interval": "20m", "jitter": "20m"}))
    for _ in range(3):
        scenario.attempt(Exited(0))
    dependant = ran("after", run(900, late=800), dependsOn=[{"name": "task"}])
    assert report(scenario.snapshot.task, dependant, now=3600).drift_seconds.p99 == 0
    late = [ran(f"late-{n}", run(900, late=800)) for n in range(5)]
    assert (reasons(report(*late[1:])), reasons(report(*late))) == ([], [("Warning", "HighDrift")])


def test_a_nightly_task_that_keeps_failing_is_a_warning():
    runs = [run(-day * 86400, outcome="Failed") for day in (2, 1)]
    assert reasons(report(ran("backup", runs[1], schedule={"cron": "@daily"}))) == []
    assert reasons(report(ran("backup", *runs, schedule={"cron": "@daily"}))) == [("Warning", "KeepsFailing")]


def test_load_is_weighted_by_time_over_what_every_history_covers():
    steady = ran("steady", *(run(start, 10) for start in range(900, 1000, 20)), schedule={"interval": "20s"})
    (queue,) = report(steady, ran("big", run(900, 5), cost=10), ran("before", run(0, 800), cost=50)).queues
    assert queue.recent_load_window == timedelta(seconds=100)
    assert queue.recent_load.manifest() == {"p50": 0, "p90": 2, "p99": 12}


@pytest.mark.parametrize(("capacity", "level"), [(75, "OK"), (74, "Warning"), (59, "Error")])
def test_the_capacity_that_recurring_work_needs(capacity, level):
    schedules = ({"interval": "1m"}, {"cron": "* * * * *"}, {"rrule": "FREQ=MINUTELY"})
    measured = [ran(f"t{n}", run(990, 6), schedule=schedules[n % 3]) for n in range(299)]
    made = report(*measured, ran("new", schedule=schedules[0]), queues={"defaultCapacity": capacity})
    need = made.queues[0].recurring
    assert (need.runs_per_minute, need.mean_load, need.capacity, made.level) == (300, 60, 75, level)


def test_the_estimate_caps_overlap_and_admits_what_it_cannot_measure():
    slow = ran("slow", run(0, 900), schedule={"interval": "1s"})
    bulk = ran("bulk", run(0, 900), schedule={"interval": "1m"}, forEach={"count": 9})
    idle = ran("idle", run(0, 900), schedule={"onDemand": True})
    never = ran("never", run(0, 900), schedule={"cron": "nonsense"})
    need = report(slow, bulk, idle, never).queues[0].recurring
    assert (need.tasks, need.unmeasured, need.mean_load) == (2, 1, 2)


def test_unknown_settings_give_no_verdict_on_capacity():
    tasks = [ran(f"t{n}", run(990, 6), schedule={"interval": "6s"}) for n in range(100)]
    made = build_health_report(
        HealthInputs(tasks, [make_task_type().source], None, None, after(NOW), unread=("No rights.",))
    )
    assert (made.level, made.queues[0].capacity, made.queues[0].recurring.capacity) == ("OK", None, 250)
    assert "No rights." in format_health_report(made, with_namespaces=True)


def test_tasks_and_types_that_need_a_hand_are_named_with_their_own_advice():
    blocked, held = (
        TaskScenario().change(task_type=None),
        TaskScenario(task_type=make_task_type(onWorkerLoss="Suspend")),
    )
    stopped, stuck = TaskScenario(make_task(schedule={"interval": "1h"})), TaskScenario()
    blocked.decide_until_stable()
    held.attempt(WorkerLost("evicted"))
    stopped.attempt(Exited(1, b'{"error": {"message": "bad \\u001b[2J", "retry": false}}'))
    stuck.attempt(FailedToStart(Cause(reason="ErrImagePull", message="not found")))
    kind = replace(make_task_type(), fault="spec.paramsSchema is wrong")
    status = build_task_type_status(kind, {}, None, PoolStatus(), None, after(0))
    broken = replace(kind, source=replace(kind.source, status=status))
    tasks = [scenario.snapshot.task for scenario in (blocked, blocked, held, stopped, stuck)]
    made = report(*tasks, types=[broken], now=1, paused=True)
    found = {cause.reason: cause.message for cause in made.causes}
    assert list(found) == ["Paused", "TypeNotReady", "Blocked", "CannotStart", "Held", "NoLongerRecurring"]
    assert "Task shop/task and 1 more. There is no TaskType work" in found["Blocked"]
    assert "bad \\x1b[2J" in format_health_report(made, with_namespaces=False)
