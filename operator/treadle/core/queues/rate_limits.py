"""A sliding-window rate limit, kept in a log small enough for a status."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.task_type import CountedStarts, RateLimit

MAX_ENTRIES = 32
# An attempt is handed to its runner no later than this after the time under which it is counted.
_LONGEST_START_DELAY = timedelta(seconds=1)


def starts_allowed(limit: RateLimit, log: Sequence[CountedStarts], now: datetime) -> int:
    """How many attempts may start now."""
    return limit.runs - sum(starts.count for starts in _in_window(limit, log, now))


def next_allowed_start(limit: RateLimit, log: Sequence[CountedStarts], now: datetime) -> datetime | None:
    """When the allowance next grows."""
    return min((starts.at + limit.per for starts in _in_window(limit, log, now)), default=None)


def is_recent(counted_at: datetime | None, now: datetime) -> bool:
    """Whether an attempt that is counted under this time may start now."""
    return counted_at is not None and now - counted_at <= _LONGEST_START_DELAY


def has_left_window(limit: RateLimit, counted_at: datetime, now: datetime) -> bool:
    return counted_at + limit.per <= now


def with_start_moved(
    limit: RateLimit, log: Sequence[CountedStarts], now: datetime, counted_at: datetime | None, to: datetime
) -> tuple[CountedStarts, ...]:
    """Counts a delayed start under a later time. An earlier count whose time is not known stays too."""
    entries = _in_window(limit, log, now)
    if counted_at and not has_left_window(limit, counted_at, now):
        # It may have been folded into a later entry, which is then the first from its time on.
        for i, starts in enumerate(entries):
            if starts.at >= counted_at:
                entries[i : i + 1] = [copy_with(starts, count=starts.count - 1)] if starts.count > 1 else []
                break
    return _with_entry(entries, to)


def with_start(limit: RateLimit, log: Sequence[CountedStarts], now: datetime) -> tuple[CountedStarts, ...]:
    return _with_entry(_in_window(limit, log, now), now)


def _with_entry(log: Sequence[CountedStarts], at: datetime) -> tuple[CountedStarts, ...]:
    entries = sorted([*log, CountedStarts(at=at, count=1)], key=lambda starts: starts.at)
    if len(entries) > MAX_ENTRIES:
        # Folding an entry into the next makes its starts look later than they were, which errs on the
        # safe side. The pair is the one for which that costs least.
        i = min(range(len(entries) - 1), key=lambda i: (entries[i + 1].at - entries[i].at) * entries[i].count)
        entries[i : i + 2] = [copy_with(entries[i + 1], count=entries[i].count + entries[i + 1].count)]
    return tuple(entries)


def _in_window(limit: RateLimit, log: Sequence[CountedStarts], now: datetime) -> list[CountedStarts]:
    return [starts for starts in log if not has_left_window(limit, starts.at, now)]
