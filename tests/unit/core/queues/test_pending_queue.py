"""Tests the sorted pending Tasks of a queue."""

from hypothesis import given
from hypothesis import strategies as st

from tests.unit.builders import after
from treadle.core.queues.pending_queue import Backlog, PendingQueue, QueueEntry


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 3), st.integers(0, 9), st.booleans())))
def test_the_backlog_equals_a_count_of_all_entries(entries):
    pending, expected = PendingQueue(), {}
    for uid, (task_type, priority, due, claimed) in enumerate(entries):
        pending.set_entry(str(uid), QueueEntry(task_type, 1, priority, after(due), claimed))
        expected.setdefault(task_type, []).append(due)
    assert pending.backlogs(after(5)) == {
        task_type: Backlog(len(due_times), sum(due < 5 for due in due_times), after(min(due_times)))
        for task_type, due_times in expected.items()
    }
