"""How the controller behaves when a decision raises an exception, and how the simulation reports bugs."""

from itertools import pairwise

import pytest

from tests.simulation.cluster import SimulatedCluster
from tests.simulation.job_runner import SimulatedJobRunner
from tests.simulation.scenario import SimulationError, simulate
from tests.simulation.workload import TYPE_SPECS
from treadle.api.task_status import Phase
from treadle.controller import reconciler
from treadle.core.task.lifecycle import decide
from treadle.kube.resources import EVENTS
from treadle.runners.pool import runner as pool_runner


class BuggyDecide:
    """Replaces `decide`, and raises for the Task named `buggy` whenever `is_triggered` returns true."""

    def __init__(self, timeline):
        self.is_triggered = lambda _snapshot: True
        self.raised_at = []
        self._timeline = timeline

    def __call__(self, snapshot):
        if snapshot.task.metadata.name == "buggy" and self.is_triggered(snapshot):
            self.raised_at.append(self._timeline.now)
            raise ZeroDivisionError("a bug")
        return decide(snapshot)

    def fix(self):
        self.is_triggered = lambda _snapshot: False

    def delays(self):
        return [later - earlier for earlier, later in pairwise(self.raised_at)]


@pytest.fixture
def cluster():
    """One replica that already owns the queue, with no faults."""
    with SimulatedCluster(seed=0, allow_reconcile_errors=True) as cluster:
        cluster.users.apply_type("job", TYPE_SPECS["job"])
        cluster.add_replica()
        cluster.timeline.run_for(10)
        yield cluster


@pytest.fixture
def bug(cluster, monkeypatch):
    monkeypatch.setattr(reconciler, "decide", buggy_decide := BuggyDecide(cluster.timeline))
    cluster.users.apply_task("buggy", {}, {"taskType": "job"})
    return buggy_decide


def phase_of(cluster, name):
    return cluster.api_server.tasks[name].status.phase


def reconcile_error_events(cluster):
    return [
        event for event in cluster.api_server.objects[EVENTS].values() if event["reason"] == "ReconcileError"
    ]


def reconcile_error_count(cluster):
    [replica] = cluster.replicas
    samples = (sample for family in replica.controller.counters.collect() for sample in family.samples)
    [count] = [sample.value for sample in samples if sample.name == "treadle_reconcile_errors_total"]
    return count


# The bug shows before the Task is queued, once it has been given capacity, or while it runs.
at_each_point_of_a_run = pytest.mark.parametrize(
    "is_triggered",
    [
        pytest.param(lambda snapshot: True, id="new"),
        pytest.param(lambda snapshot: snapshot.assignment, id="assigned"),
        pytest.param(lambda snapshot: snapshot.task.status.claim, id="claimed"),
    ],
)


@at_each_point_of_a_run
def test_other_tasks_continue(cluster, bug, is_triggered):
    bug.is_triggered = is_triggered
    others = [f"other-{number}" for number in range(4)]
    for name in others:
        cluster.users.apply_task(name, {}, {"taskType": "job"})
    cluster.timeline.run_for(40)
    assert [phase_of(cluster, name) for name in others] == [Phase.SUCCEEDED] * 4
    assert bug.raised_at
    assert not phase_of(cluster, "buggy").finished


@at_each_point_of_a_run
def test_the_task_is_requeued_with_a_growing_backoff(cluster, bug, is_triggered):
    bug.is_triggered = is_triggered
    cluster.timeline.run_for(120)
    delays = bug.delays()
    assert 8 <= len(delays) <= 15
    # The jitter can make one delay as short as the one before it, but not as the one before that.
    assert delays[-5] < delays[-3] < delays[-1]
    assert delays[-1] > 10


@at_each_point_of_a_run
def test_the_task_completes_once_the_exception_stops(cluster, bug, is_triggered):
    bug.is_triggered = is_triggered
    cluster.timeline.run_for(10)
    bug.fix()
    cluster.timeline.run_for(120)
    assert phase_of(cluster, "buggy") is Phase.SUCCEEDED
    [executions] = cluster.work_log.by_task.values()
    assert len(executions) == 1


def test_the_backoff_is_at_most_five_minutes(cluster, bug):
    cluster.timeline.run_for(1500)
    assert 150 <= bug.delays()[-1] <= max(bug.delays()) <= 301


def test_the_metric_counts_each_exception(cluster, bug):
    assert reconcile_error_count(cluster) == 0
    cluster.timeline.run_for(30)
    assert reconcile_error_count(cluster) == len(bug.raised_at) > 1


@at_each_point_of_a_run
def test_one_event_is_recorded_for_many_retries(cluster, bug, is_triggered):
    bug.is_triggered = is_triggered
    cluster.timeline.run_for(10)
    assert len(bug.raised_at) > 5
    [event] = reconcile_error_events(cluster)
    assert event["type"] == "Warning"
    assert event["involvedObject"]["uid"] == cluster.api_server.tasks["buggy"].metadata.uid
    assert "ZeroDivisionError" in event["message"]


def test_frequent_changes_to_the_task_do_not_repeat_the_event(cluster, bug):
    for _ in range(30):
        cluster.users.take_action("edit", cluster.api_server.tasks["buggy"])
        cluster.timeline.run_for(0.2)
    assert len(bug.raised_at) >= 30
    assert len(reconcile_error_events(cluster)) == 1


def test_a_task_whose_action_keeps_raising_can_be_cancelled_promptly(cluster, monkeypatch):
    monkeypatch.setattr(SimulatedJobRunner, "start", lambda *_arguments: 1 / 0)
    cluster.users.apply_task("buggy", {}, {"taskType": "job"})
    cluster.timeline.run_for(400)
    assert reconcile_error_count(cluster) > 12
    cluster.users.take_action("cancel", cluster.api_server.tasks["buggy"])
    cluster.timeline.run_for(10)
    assert phase_of(cluster, "buggy") is Phase.CANCELLED


def test_an_attempt_that_could_not_be_sent_to_its_worker_is_tried_again(cluster, monkeypatch):
    cluster.users.apply_type("pool", TYPE_SPECS["pool"])
    with monkeypatch.context() as patches:
        patches.setattr(pool_runner, "build_run_message", lambda *_arguments: 1 / 0)
        cluster.users.apply_task("buggy", {}, {"taskType": "pool"})
        cluster.timeline.run_for(30)
    assert 1 < reconcile_error_count(cluster) < 10
    cluster.timeline.run_for(120)
    assert phase_of(cluster, "buggy") is Phase.SUCCEEDED


def test_a_seed_fails_if_a_decision_raises(monkeypatch):
    monkeypatch.setattr(reconciler, "decide", lambda _snapshot: 1 / 0)
    with pytest.raises(SimulationError, match="division by zero"):
        simulate(0)


def test_a_seed_fails_if_an_action_raises(monkeypatch):
    monkeypatch.setattr(SimulatedJobRunner, "start", lambda *_arguments: 1 / 0)
    with pytest.raises(SimulationError, match="division by zero"):
        simulate(0)


def test_a_seed_fails_if_the_loop_spins(monkeypatch):
    monkeypatch.setattr(
        SimulatedJobRunner, "leftovers", lambda runner, uid, *_: runner.dependencies.enqueue_task(uid)
    )
    with pytest.raises(SimulationError, match=r"is in a busy loop in .*ReconcileLoop\.run"):
        simulate(0)
