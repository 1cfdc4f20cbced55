"""What every kind of schedule can answer, and the questions that follow from that."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Protocol

TICK = timedelta(microseconds=1)

# Past this many, missed slots are estimated: an outage of a month must not cost a month of seconds.
EXACT_UP_TO = 500


class ScheduleError(Exception):
    """Says which field is wrong, and how."""


class NoFutureSlotError(ScheduleError):
    def __init__(self, field: str, *, has_fired: bool) -> None:
        super().__init__(f"schedule.{field}: it can never fire from now on; check its days, months and end")
        self.has_fired = has_fired
        """It had slots in the past."""


class Slots(Protocol):
    def after(self, time: datetime) -> datetime | None:
        """The first slot strictly after `time`, if there is one."""


@dataclass(frozen=True, slots=True)
class IntervalSlots:
    """Each slot is worked out from the anchor, so lateness never adds up."""

    anchor: datetime
    interval: timedelta

    def after(self, time: datetime) -> datetime:
        return self.anchor + max((time - self.anchor) // self.interval + 1, 0) * self.interval


class OnDemandSlots:
    def after(self, time: datetime) -> None:
        return None


@dataclass(frozen=True, slots=True)
class MissedSlots:
    """The slots from one that is due up to now."""

    passed_over: int
    oldest_kept: datetime


def find_missed_slots(slots: Slots, first: datetime, now: datetime, keep: int) -> MissedSlots:
    """Keeps the latest `keep` of them."""
    if isinstance(slots, IntervalSlots):
        passed_over = max((now - first) // slots.interval + 1 - keep, 0)
        return MissedSlots(passed_over, first + passed_over * slots.interval)
    due = [first, *_between(slots, first, now, EXACT_UP_TO)]
    if len(due) <= EXACT_UP_TO:
        return MissedSlots(max(len(due) - keep, 0), due[-keep:][0])

    # The latest slots are found by halving: the earliest time after which no more than `keep` are left.
    too_early, late_enough = first - timedelta(seconds=1), now
    while late_enough - too_early > timedelta(milliseconds=500):
        middle = too_early + (late_enough - too_early) / 2
        if len(_between(slots, middle, now, keep + 1)) > keep:
            too_early = middle
        else:
            late_enough = middle
    oldest_kept = slots.after(late_enough)
    assert oldest_kept
    return MissedSlots(round(EXACT_UP_TO * ((oldest_kept - first) / (due[-1] - first))), oldest_kept)


def _between(slots: Slots, start: datetime, end: datetime, most: int) -> list[datetime]:
    found: list[datetime] = []
    while len(found) < most and (slot := slots.after(found[-1] if found else start)) and slot <= end:
        found.append(slot)
    return found
