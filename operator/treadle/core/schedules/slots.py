"""Defines the interface of a compiled schedule, and finds the slots that a Task has missed.

A slot is a time at which a recurring Task is due.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Protocol

# The smallest step of a datetime. Subtract it to make `Slots.after` include the given time.
EPSILON = timedelta(microseconds=1)

# Above this many, the number of missed slots is estimated, so that a long outage is cheap to recover from.
_EXACT_COUNT_LIMIT = 500
_NO_END = datetime.max.replace(tzinfo=UTC)


class ScheduleError(Exception):
    """The schedule is invalid. The message starts with the path of the field."""


class NoFutureSlotError(ScheduleError):
    def __init__(self, field: str, *, has_fired: bool) -> None:
        super().__init__(f"schedule.{field}: it can never fire from now on; check its days, months and end")
        self.has_fired = has_fired
        """Whether the schedule had slots in the past."""


class Slots(Protocol):
    """A compiled schedule."""

    def after(self, time: datetime) -> datetime | None:
        """Returns the first slot strictly after `time`, if there is one."""


@dataclass(frozen=True, slots=True)
class IntervalSlots:
    """Computes every slot from the anchor, so late runs do not shift the schedule."""

    anchor: datetime
    interval: timedelta

    def after(self, time: datetime) -> datetime:
        return self.anchor + max((time - self.anchor) // self.interval + 1, 0) * self.interval


class OnDemandSlots:
    """A schedule with no slots. The Task runs only when it is triggered."""

    def after(self, time: datetime) -> None:
        return None


@dataclass(frozen=True, slots=True)
class MissedSlots:
    """The slots that are due, divided into older ones to skip and newer ones to run."""

    skipped_count: int
    """The number of slots to skip."""
    first_to_run: datetime
    """The first slot to run."""


def find_missed_slots(slots: Slots, first: datetime, now: datetime, keep: int) -> MissedSlots:
    """Finds the slots from `first` to `now`, and skips all but the latest `keep`."""
    if isinstance(slots, IntervalSlots):
        skipped = max((now - first) // slots.interval + 1 - keep, 0)
        return MissedSlots(skipped, first + skipped * slots.interval)
    due = [first, *list_slots(slots, first, _EXACT_COUNT_LIMIT, until=now)]
    if len(due) <= _EXACT_COUNT_LIMIT:
        return MissedSlots(max(len(due) - keep, 0), due[-keep:][0])

    # Use binary search to find the earliest time after which at most `keep` slots are left.
    too_early, late_enough = first - timedelta(seconds=1), now
    while late_enough - too_early > timedelta(milliseconds=500):
        middle = too_early + (late_enough - too_early) / 2
        if len(list_slots(slots, middle, keep + 1, until=now)) > keep:
            too_early = middle
        else:
            late_enough = middle
    oldest_kept = slots.after(late_enough)
    assert oldest_kept
    return MissedSlots(round(_EXACT_COUNT_LIMIT * ((oldest_kept - first) / (due[-1] - first))), oldest_kept)


def list_slots(slots: Slots, after: datetime, limit: int, until: datetime = _NO_END) -> list[datetime]:
    found: list[datetime] = []
    while len(found) < limit and (slot := slots.after(found[-1] if found else after)) and slot <= until:
        found.append(slot)
    return found
