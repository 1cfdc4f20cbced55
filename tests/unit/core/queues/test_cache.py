"""Tests how the queue cache tracks Tasks and their usage."""

from tests.unit.builders import QUEUE
from tests.unit.core.queues.test_dispatch import make_entry
from treadle.core.queues.cache import QueueCache
from treadle.core.queues.dispatch import Usage
from treadle.core.task_types.keys import QueueKey, TaskTypeKey


def test_concurrency_is_counted_across_queues_and_empty_queues_are_removed():
    queue_cache, other, work = QueueCache(), QueueKey("shop", "other"), TaskTypeKey("shop", "work")
    assert queue_cache.set_queue("a", QUEUE)
    assert not queue_cache.set_queue("b", QUEUE)
    queue_cache.set_entry("b", make_entry())
    queue_cache.set_usage("a", (Usage("a", QUEUE, "work", 2), Usage("a", other, "work", 3)))
    assert (queue_cache.count_attempts(work), [usage.cost for usage in queue_cache.usages(other)]) == (2, [3])
    queue_cache.set_usage("a", ())
    assert [queue_cache.set_queue(uid, None) for uid in "ab"] == [False, True]
    assert (
        queue_cache.count_attempts(work),
        list(queue_cache.queues()),
        len(queue_cache.pending_queue(QUEUE)),
    ) == (
        0,
        [],
        0,
    )


def test_the_tasks_of_a_queue_are_listed_in_order_of_arrival():
    queue_cache, uids = QueueCache(), [f"uid-{i}" for i in range(50)]
    for uid in uids:
        queue_cache.set_queue(uid, QUEUE)
    assert list(queue_cache.task_uids(QUEUE)) == uids
