from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.unit.builders import QUEUE, START, after
from treadle.api.fields import RunnerName
from treadle.api.task_type import CountedStarts, RateLimit
from treadle.core.queues import rate_limits
from treadle.core.queues.cache import QueueCache
from treadle.core.queues.dispatch import (
    LimitReached,
    PendingQueue,
    QueueEntry,
    TypeCapacity,
    Usage,
    plan_dispatch,
)
from treadle.core.task_types.policy import QueueKey, TaskTypeKey
from treadle.core.timing.timers import Timers


def ticket(task_type="work", cost=1, priority=50, due=0, claimed=False):
    return QueueEntry(task_type, cost, priority, after(due), claimed)


def line_of(**tickets):
    line = PendingQueue()
    for uid, waiting in tickets.items():
        line.join(uid, waiting)
    return line


def test_order_is_claims_then_priority_then_due_time_then_arrival():
    line = line_of(
        z=ticket("a"),
        y=ticket("b"),
        old=ticket("a", due=-1),
        high=ticket("b", priority=51),
        late=ticket(priority=0, claimed=True),
    )
    assert list(plan_dispatch(line, 80, [], {}).start) == ["late", "high", "old", "z", "y"]


def test_filling_stops_at_the_first_that_does_not_fit():
    result = plan_dispatch(line_of(a=ticket(cost=2), big=ticket(cost=3), small=ticket("other")), 4, [], {})
    assert (list(result.start), result.limited_types) == (
        ["a"],
        {"work": LimitReached.QUEUE, "other": LimitReached.QUEUE},
    )


def test_a_cost_above_the_capacity_runs_alone():
    line = line_of(huge=ticket(cost=100), small=ticket())
    assert plan_dispatch(line, 4, [], {}).start == {"huge": None}
    assert plan_dispatch(line, 4, [Usage("x", QUEUE, "work", 1)], {}).start == {}


def test_a_type_at_its_own_limit_is_passed_over():
    line = line_of(a=ticket("few"), b=ticket("few"), c=ticket("slow"), d=ticket())
    result = plan_dispatch(line, 80, [], {"few": TypeCapacity(concurrency=1), "slow": TypeCapacity(rate=0)})
    assert (list(result.start), result.limited_types) == (
        ["a", "d"],
        {"few": LimitReached.CONCURRENCY, "slow": LimitReached.RATE},
    )


def test_just_enough_stuck_attempts_give_way_and_never_to_their_own_type():
    stuck = [Usage(uid, QUEUE, "broken", 2, stuck=True) for uid in "xy"]
    assert plan_dispatch(line_of(more=ticket("broken", cost=2, priority=99)), 4, stuck, {}).preempt == set()
    line = line_of(more=ticket("broken", cost=2, priority=99), good=ticket(cost=2))
    assert plan_dispatch(line, 4, stuck, {}).preempt == {"x"}
    assert (
        plan_dispatch(line, 4, [Usage("x", QUEUE, "broken", 2, leaving=True), stuck[1]], {}).preempt == set()
    )
    assert plan_dispatch(line, 4, stuck[1:], {}).start == {"good": None}


@given(
    st.lists(st.builds(ticket, st.sampled_from("abc"), st.integers(1, 12), st.integers(0, 3)), max_size=30),
    st.integers(1, 20),
    st.integers(0, 3),
)
def test_a_plan_keeps_within_every_limit_and_never_idles_an_empty_queue(tickets, capacity, concurrency):
    line = line_of(**{str(i): waiting for i, waiting in enumerate(tickets)})
    started = [
        tickets[int(uid)] for uid in plan_dispatch(line, capacity, [], {"a": TypeCapacity(concurrency)}).start
    ]
    assert sum(min(waiting.cost, capacity) for waiting in started) <= capacity
    assert sum(waiting.task_type == "a" for waiting in started) <= concurrency
    assert bool(started) == any(waiting.task_type != "a" or concurrency for waiting in tickets)


@settings(max_examples=25)
@given(st.integers(1, 120), st.lists(st.integers(0, 300), min_size=150, max_size=300))
def test_no_window_holds_more_starts_than_the_limit_and_the_log_stays_small(runs, gaps):
    limit, log, starts, now = RateLimit(runs=runs, per="10s"), (), [], START
    for gap in gaps:
        now += timedelta(milliseconds=gap)
        if rate_limits.starts_allowed(limit, log, now) < 1:
            assert now < rate_limits.next_allowed_start(limit, log, now) <= starts[-1] + limit.per
            continue
        log = rate_limits.with_start(limit, log, now)
        starts.append(now)
        assert len(log) <= rate_limits.MAX_ENTRIES
    assert len(starts) >= runs
    assert all(later - earlier >= limit.per for earlier, later in zip(starts, starts[runs:], strict=False))


@pytest.mark.parametrize(
    ("counted_at", "expected"),
    [
        (5, [(7, 2), (12, 1)]),
        # It was folded into the entry at 7.
        (6, [(5, 1), (7, 1), (12, 1)]),
        # It has left the window, so the entries that remain are those of other starts.
        (1, [(5, 1), (7, 2), (12, 1)]),
        (None, [(5, 1), (7, 2), (12, 1)]),
    ],
)
def test_a_delayed_start_is_moved_in_the_log_and_no_other_is(counted_at, expected):
    log = [CountedStarts(at=after(seconds), count=count) for seconds, count in ((1, 1), (5, 1), (7, 2))]
    limit = RateLimit(runs=4, per="10s")
    moved = rate_limits.with_start_moved(limit, log, after(11), counted_at and after(counted_at), after(12))
    assert moved == tuple(CountedStarts(at=after(seconds), count=count) for seconds, count in expected)


def test_concurrency_is_counted_over_queues_and_the_ledger_empties():
    queue_cache, other, work = QueueCache(), QueueKey("shop", "other"), TaskTypeKey("shop", "work")
    assert queue_cache.set_queue("a", QUEUE)
    assert not queue_cache.set_queue("b", QUEUE)
    queue_cache.set_entry("b", ticket())
    queue_cache.set_usage("a", (Usage("a", QUEUE, "work", 2), Usage("a", other, "work", 3)))
    assert (queue_cache.running(work), [usage.cost for usage in queue_cache.usages(other)]) == (2, [3])
    queue_cache.set_usage("a", ())
    assert [queue_cache.set_queue(uid, None) for uid in "ab"] == [False, True]
    assert (queue_cache.running(work), list(queue_cache.queues()), len(queue_cache.pending_queue(QUEUE))) == (
        0,
        [],
        0,
    )


def test_one_oversized_task_gives_way_to_smaller_ones_of_its_own_type():
    assert plan_dispatch(
        line_of(small=ticket(cost=2)), 80, [Usage("x", QUEUE, "work", 5000, stuck=True)], {}
    ).preempt == {"x"}


def test_idle_external_types_do_not_swap_offers_for_ever():
    cheap = line_of(a=replace(ticket("cheap"), runner=RunnerName.EXTERNAL))
    stale, fresh = Usage("x", QUEUE, "dear", 3, stuck=True), Usage("y", QUEUE, "cheap", 1)
    assert plan_dispatch(cheap, 3, [stale], {}).preempt == {"x"}
    assert plan_dispatch(cheap, 4, [stale, fresh], {}).preempt == set()
    assert plan_dispatch(cheap, 4, [stale, replace(fresh, stuck=True)], {}).preempt == set()


def test_a_type_that_gave_way_does_not_take_the_room_back_while_more_is_cleared():
    stale, fresh = Usage("x", QUEUE, "idle", 2, stuck=True), Usage("y", QUEUE, "idle", 2)
    big, withdrawn = ticket(cost=3), ticket("idle", cost=2, priority=99)
    first = plan_dispatch(line_of(big=big), 4, [stale, fresh], {})
    assert first.preempt == {"x"}
    second = plan_dispatch(line_of(big=big, x=withdrawn), 4, [fresh], {}, first.preemption)
    assert second.start == {}
    third = plan_dispatch(line_of(big=big, x=withdrawn, y=withdrawn), 4, [], {}, second.preemption)
    assert third.start == {"big": None}
    assert list(plan_dispatch(line_of(x=withdrawn, later=big), 4, [], {}, third.preemption).start) == ["x"]


def test_a_new_owner_meets_a_queues_tasks_in_order_of_arrival():
    queue_cache, uids = QueueCache(), [f"uid-{i}" for i in range(50)]
    for uid in uids:
        queue_cache.set_queue(uid, QUEUE)
    assert list(queue_cache.members(QUEUE)) == uids


def test_a_timer_fires_once_at_its_latest_time():
    timers = Timers()
    for seconds in range(500, 0, -1):
        timers.set("moved", after(seconds))
    timers.set("moved", after(7))
    timers.set("kept", after(5))
    timers.set("cleared", after(1))
    timers.set("cleared", None)
    assert timers.next_time() == after(5)
    assert [timers.pop_due(after(seconds)) for seconds in (4, 7, 900)] == [[], ["kept", "moved"], []]
