"""Tests the sliding-window rate limit."""

from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.unit.builders import START, after
from treadle.api.task_type import RateLimit, RecentStarts
from treadle.core.queues import rate_limits


@settings(max_examples=25)
@given(st.integers(1, 120), st.lists(st.integers(0, 300), min_size=150, max_size=300))
def test_no_window_has_more_starts_than_the_limit_and_the_log_stays_small(runs, gaps):
    limit, log, starts, now = RateLimit(runs=runs, per="10s"), (), [], START
    for gap in gaps:
        now += timedelta(milliseconds=gap)
        if rate_limits.starts_allowed(limit, log, now) < 1:
            assert now < rate_limits.next_allowed_start(limit, log, now) <= starts[-1] + limit.per
            continue
        log = rate_limits.record_start(limit, log, now)
        starts.append(now)
        assert len(log) <= rate_limits.MAX_LOG_ENTRIES
    assert len(starts) >= runs
    assert all(later - earlier >= limit.per for earlier, later in zip(starts, starts[runs:], strict=False))


@pytest.mark.parametrize(
    ("counted_at", "expected"),
    [
        (5, [(7, 2), (12, 1)]),
        # The start was merged into the entry at 7.
        (6, [(5, 1), (7, 1), (12, 1)]),
        # The start has left the window, so the remaining entries belong to other starts.
        (1, [(5, 1), (7, 2), (12, 1)]),
        (None, [(5, 1), (7, 2), (12, 1)]),
    ],
)
def test_only_the_delayed_start_is_moved_in_the_log(counted_at, expected):
    log = [RecentStarts(at=after(seconds), count=count) for seconds, count in ((1, 1), (5, 1), (7, 2))]
    limit = RateLimit(runs=4, per="10s")
    moved = rate_limits.move_start(limit, log, after(11), counted_at and after(counted_at), after(12))
    assert moved == tuple(RecentStarts(at=after(seconds), count=count) for seconds, count in expected)
