from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.unit.builders import QUEUE, START, after
from treadle.api.fields import RunnerName
from treadle.api.task_type import RateLimit, Starts
from treadle.core import rates
from treadle.core.ledger import Ledger
from treadle.core.policy import QueueKey, TypeKey
from treadle.core.queues import Limit, Line, Room, Share, Ticket, plan
from treadle.core.timers import Timers


def ticket(task_type="work", cost=1, priority=50, due=0, claimed=False):
    return Ticket(task_type, cost, priority, after(due), claimed)


def line_of(**tickets):
    line = Line()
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
    assert list(plan(line, 80, [], {}).start) == ["late", "high", "old", "z", "y"]


def test_filling_stops_at_the_first_that_does_not_fit():
    result = plan(line_of(a=ticket(cost=2), big=ticket(cost=3), small=ticket("other")), 4, [], {})
    assert (list(result.start), result.held_back) == (["a"], {"work": Limit.QUEUE, "other": Limit.QUEUE})


def test_a_cost_above_the_capacity_runs_alone():
    line = line_of(huge=ticket(cost=100), small=ticket())
    assert plan(line, 4, [], {}).start == {"huge": None}
    assert plan(line, 4, [Share("x", QUEUE, "work", 1)], {}).start == {}


def test_a_type_at_its_own_limit_is_passed_over():
    line = line_of(a=ticket("few"), b=ticket("few"), c=ticket("slow"), d=ticket())
    result = plan(line, 80, [], {"few": Room(concurrency=1), "slow": Room(rate=0)})
    assert (list(result.start), result.held_back) == (
        ["a", "d"],
        {"few": Limit.CONCURRENCY, "slow": Limit.RATE},
    )


def test_just_enough_stuck_attempts_give_way_and_never_to_their_own_type():
    stuck = [Share(uid, QUEUE, "broken", 2, stuck=True) for uid in "xy"]
    assert plan(line_of(more=ticket("broken", cost=2, priority=99)), 4, stuck, {}).give_way == set()
    line = line_of(more=ticket("broken", cost=2, priority=99), good=ticket(cost=2))
    assert plan(line, 4, stuck, {}).give_way == {"x"}
    assert plan(line, 4, [Share("x", QUEUE, "broken", 2, leaving=True), stuck[1]], {}).give_way == set()
    assert plan(line, 4, stuck[1:], {}).start == {"good": None}


@given(
    st.lists(st.builds(ticket, st.sampled_from("abc"), st.integers(1, 12), st.integers(0, 3)), max_size=30),
    st.integers(1, 20),
    st.integers(0, 3),
)
def test_a_plan_keeps_within_every_limit_and_never_idles_an_empty_queue(tickets, capacity, concurrency):
    line = line_of(**{str(i): waiting for i, waiting in enumerate(tickets)})
    started = [tickets[int(uid)] for uid in plan(line, capacity, [], {"a": Room(concurrency)}).start]
    assert sum(min(waiting.cost, capacity) for waiting in started) <= capacity
    assert sum(waiting.task_type == "a" for waiting in started) <= concurrency
    assert bool(started) == any(waiting.task_type != "a" or concurrency for waiting in tickets)


@settings(max_examples=25)
@given(st.integers(1, 120), st.lists(st.integers(0, 300), min_size=150, max_size=300))
def test_no_window_holds_more_starts_than_the_limit_and_the_log_stays_small(runs, gaps):
    limit, log, starts, now = RateLimit(runs=runs, per="10s"), (), [], START
    for gap in gaps:
        now += timedelta(milliseconds=gap)
        if rates.allowance(limit, log, now) < 1:
            assert now < rates.next_opening(limit, log, now) <= starts[-1] + limit.per
            continue
        log = rates.with_start(limit, log, now)
        starts.append(now)
        assert len(log) <= rates.MAX_ENTRIES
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
    log = [Starts(at=after(seconds), count=count) for seconds, count in ((1, 1), (5, 1), (7, 2))]
    limit = RateLimit(runs=4, per="10s")
    moved = rates.with_start_moved(limit, log, after(11), counted_at and after(counted_at), after(12))
    assert moved == tuple(Starts(at=after(seconds), count=count) for seconds, count in expected)


def test_concurrency_is_counted_over_queues_and_the_ledger_empties():
    ledger, other, work = Ledger(), QueueKey("shop", "other"), TypeKey("shop", "work")
    assert ledger.set_home("a", QUEUE)
    assert not ledger.set_home("b", QUEUE)
    ledger.set_ticket("b", ticket())
    ledger.set_shares("a", (Share("a", QUEUE, "work", 2), Share("a", other, "work", 3)))
    assert (ledger.running(work), [share.cost for share in ledger.shares(other)]) == (2, [3])
    ledger.set_shares("a", ())
    assert [ledger.set_home(uid, None) for uid in "ab"] == [False, True]
    assert (ledger.running(work), list(ledger.queues()), len(ledger.line(QUEUE))) == (0, [], 0)


def test_one_oversized_task_gives_way_to_smaller_ones_of_its_own_type():
    assert plan(
        line_of(small=ticket(cost=2)), 80, [Share("x", QUEUE, "work", 5000, stuck=True)], {}
    ).give_way == {"x"}


def test_idle_external_types_do_not_swap_offers_for_ever():
    cheap = line_of(a=replace(ticket("cheap"), runner=RunnerName.EXTERNAL))
    stale, fresh = Share("x", QUEUE, "dear", 3, stuck=True), Share("y", QUEUE, "cheap", 1)
    assert plan(cheap, 3, [stale], {}).give_way == {"x"}
    assert plan(cheap, 4, [stale, fresh], {}).give_way == set()
    assert plan(cheap, 4, [stale, replace(fresh, stuck=True)], {}).give_way == set()


def test_a_type_that_gave_way_does_not_take_the_room_back_while_more_is_cleared():
    stale, fresh = Share("x", QUEUE, "idle", 2, stuck=True), Share("y", QUEUE, "idle", 2)
    big, withdrawn = ticket(cost=3), ticket("idle", cost=2, priority=99)
    first = plan(line_of(big=big), 4, [stale, fresh], {})
    assert first.give_way == {"x"}
    second = plan(line_of(big=big, x=withdrawn), 4, [fresh], {}, first.yielded)
    assert second.start == {}
    third = plan(line_of(big=big, x=withdrawn, y=withdrawn), 4, [], {}, second.yielded)
    assert third.start == {"big": None}
    assert list(plan(line_of(x=withdrawn, later=big), 4, [], {}, third.yielded).start) == ["x"]


def test_a_new_owner_meets_a_queues_tasks_in_order_of_arrival():
    ledger, uids = Ledger(), [f"uid-{i}" for i in range(50)]
    for uid in uids:
        ledger.set_home(uid, QUEUE)
    assert list(ledger.members(QUEUE)) == uids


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
