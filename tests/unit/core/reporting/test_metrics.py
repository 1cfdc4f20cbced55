"""What the metrics read from a status write, and from a queue's line."""

from hypothesis import given
from hypothesis import strategies as st

from tests.unit.builders import TaskScenario, after, make_task, make_task_type
from tests.unit.core.task.test_stages import Flow, work
from treadle.core.attempts.states import Exited, Running, WorkerLost
from treadle.core.queues.dispatch import Backlog, PendingQueue, QueueEntry
from treadle.core.reporting.metrics import AttemptEnded, AttemptStarted, RunEnded, measure_status_change


def measured(scenario):
    """The measures of each decision that the story makes from now on."""
    seen, decide = [], scenario.decide

    def noting(**facts):
        before = scenario.snapshot.task
        decision = decide(**facts)
        seen.extend(measure_status_change(before, decision, scenario.snapshot.now))
        return decision

    scenario.decide = noting
    return seen


def test_a_run_is_counted_once_with_each_attempts_drift_and_running_time():
    scenario = TaskScenario(
        make_task(runAt=after(100).isoformat()), make_task_type(backoff={"initial": "0s"})
    )
    seen = measured(scenario)
    scenario.change(now=after(103)).claim()
    scenario.change(now=after(110)).observe_attempt(Running(after(105)))
    scenario.change(now=after(112)).observe_attempt(Exited(1))
    scenario.change(now=after(114)).claim()
    scenario.change(now=after(115)).observe_attempt(Exited(0))
    scenario.decide_until_stable()
    assert seen == [
        AttemptStarted("work", 3),
        AttemptEnded("work", "Failed", 7),
        AttemptStarted("work", 2),
        AttemptEnded("work", "Succeeded", 1),
        RunEnded("work", "Succeeded"),
    ]


def test_a_lost_worker_is_no_failure_and_its_restart_is_not_late():
    scenario = TaskScenario()
    seen = measured(scenario)
    scenario.claim()
    scenario.change(now=after(200)).observe_attempt(WorkerLost("evicted"))
    scenario.claim()
    assert seen == [AttemptStarted("work", 0), AttemptEnded("work", "Interrupted", 200)]


def test_recurring_runs_are_counted_past_a_full_history_and_jitter_is_not_drift():
    scenario = TaskScenario(
        make_task(schedule={"interval": "1h", "jitter": "30m"}), make_task_type(maxAttempts=1)
    )
    seen = measured(scenario)
    for code in (0, 1) * 4:
        scenario.attempt(Exited(code))
    outcomes = ["Succeeded", "Failed"] * 4
    assert [each.outcome for each in seen if isinstance(each, RunEnded)] == outcomes
    assert [each.outcome for each in seen if isinstance(each, AttemptEnded)] == outcomes
    assert [each.drift for each in seen if isinstance(each, AttemptStarted)] == [0] * 8


def test_stages_count_as_attempts_of_their_types_and_one_run_of_none():
    flow = Flow(work("first"), work("second"))
    seen = measured(flow)
    flow.claim()
    flow.change(now=after(50)).observe_attempt(Exited(0))
    flow.change(now=after(54)).attempt(Exited(0))
    assert seen[1:] == [
        AttemptEnded("work", "Succeeded", 50),
        AttemptStarted("work", 4),
        AttemptEnded("work", "Succeeded", 0),
        RunEnded("", "Succeeded"),
    ]


def test_time_spent_suspended_is_not_drift():
    scenario = TaskScenario(make_task(suspend=True))
    seen = measured(scenario)
    scenario.decide_until_stable()
    scenario.edit(suspend=False).change(now=after(9000)).claim()
    assert (scenario.status.phase, seen) == ("Running", [])


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 3), st.integers(0, 9), st.booleans())))
def test_a_lines_backlog_is_what_counting_every_ticket_gives(tickets):
    line, expected = PendingQueue(), {}
    for uid, (kind, priority, due, claimed) in enumerate(tickets):
        line.join(str(uid), QueueEntry(kind, 1, priority, after(due), claimed))
        expected.setdefault(kind, []).append(due)
    assert line.backlogs(after(5)) == {
        kind: Backlog(len(dues), sum(due < 5 for due in dues), after(min(dues)))
        for kind, dues in expected.items()
    }
