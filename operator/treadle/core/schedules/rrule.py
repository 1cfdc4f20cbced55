"""RFC 5545 recurrence rules, through dateutil.

dateutil walks from a rule's start, and searches until the year 9999 for one that never fires. So the start
is moved up to the time asked about, and the search is given a budget.
"""

import calendar
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Self, TypeVar
from zoneinfo import ZoneInfo

from dateutil.rrule import rrule, rrulestr

from treadle.api.limits import truncate
from treadle.core.expressions.budget import OverBudgetError, run_within_budget
from treadle.core.schedules.slots import ScheduleError
from treadle.core.schedules.time_zones import load_time_zone

T = TypeVar("T")

_LINES = 400_000
_MAX_COUNT = 1000
_SPANS = {
    "SECONDLY": timedelta(seconds=1),
    "MINUTELY": timedelta(minutes=1),
    "HOURLY": timedelta(hours=1),
    "DAILY": timedelta(days=1),
    "WEEKLY": timedelta(weeks=1),
}
_MONTHS = {"MONTHLY": 1, "YEARLY": 12}
_EXAMPLE = "such as FREQ=WEEKLY;BYDAY=MO;BYHOUR=9"


@dataclass(frozen=True, slots=True)
class RecurrenceRule:
    zone: ZoneInfo
    start: datetime
    """This and the other times here are on the zone's wall clock."""
    frequency: str
    interval: int
    fixed_time: bool
    pattern: rrule
    """Without its COUNT or UNTIL."""
    until: datetime | None
    excluded: frozenset[datetime]
    _walk: dict[datetime, Iterator[datetime]] = field(default_factory=dict, compare=False)
    """Where the last search stopped. Counting missed slots asks for each in turn."""

    @classmethod
    def parse(cls, text: str, zone: ZoneInfo | None, otherwise_from: datetime) -> Self:
        """`otherwise_from` stands in for a missing DTSTART."""
        lines = _lines(text)
        if len(lines["RRULE"]) != 1 or len(lines["DTSTART"]) > 1:
            raise _error(f"give one rule, {_EXAMPLE}, and at most one DTSTART")
        stated_start = lines["DTSTART"][0] if lines["DTSTART"] else None
        if stated_start and stated_start[0]:
            if zone and zone != stated_start[0]:
                raise _error(f"its TZID is not schedule.timeZone, {zone}; give one of them")
            zone = stated_start[0]
        zone = zone or ZoneInfo("UTC")
        parts = dict(part.partition("=")[::2] for part in lines["RRULE"][0][1].upper().split(";") if part)
        start = (
            _wall(stated_start[1], None, zone)
            if stated_start
            else _implied_start(otherwise_from, parts, zone)
        )
        until = _wall(parts.pop("UNTIL"), None, zone, time_of_a_date="T235959") if "UNTIL" in parts else None
        count = _number(parts.pop("COUNT"), "COUNT", _MAX_COUNT) if "COUNT" in parts else None
        frequency = parts.get("FREQ", "")
        if frequency not in _SPANS | _MONTHS:
            raise _error(f"it needs a FREQ, {_EXAMPLE}")
        pattern = _bounded(
            lambda: rrulestr(";".join(f"{key}={value}" for key, value in parts.items()), dtstart=start)
        )
        assert isinstance(pattern, rrule)
        rule = cls(
            zone=zone,
            start=start,
            frequency=frequency,
            interval=_number(parts.get("INTERVAL", "1"), "INTERVAL", 100_000),
            fixed_time="BYHOUR" in parts or frequency not in ("SECONDLY", "MINUTELY", "HOURLY"),
            pattern=pattern,
            until=until,
            excluded=frozenset(
                _wall(value, own, zone) for own, values in lines["EXDATE"] for value in values.split(",")
            ),
        )
        # A start that was rounded down to the hour must not use up the count on times that are past.
        counted_from = start if stated_start else _implied_start(otherwise_from, {}, zone)
        return rule._ending_after(count, counted_from) if count else rule

    def after(self, wall: datetime) -> datetime | None:
        if self.until and wall >= self.until:
            return None

        def search() -> datetime | None:
            times = self._walk.pop(wall, None) or iter(
                self.pattern.replace(dtstart=self._start_shortly_before(wall))
            )
            self._walk.clear()
            if found := next((time for time in times if time > wall and time not in self.excluded), None):
                self._walk[found] = times
            return found

        found = _bounded(search)
        return None if found and self.until and found > self.until else found

    def _ending_after(self, count: int, since: datetime) -> Self:
        last = _bounded(lambda: deque(self.pattern.xafter(since, count, inc=True), maxlen=1))
        return replace(self, until=min(filter(None, (*last, self.until)), default=self.start))

    def _start_shortly_before(self, wall: datetime) -> datetime:
        """A whole number of periods on, so that all that the rule takes from its start stays the same."""
        if self.frequency in _SPANS:
            period = _SPANS[self.frequency] * self.interval
            return self.start + max((wall - self.start) // period - 1, 0) * period
        months, first = _MONTHS[self.frequency] * self.interval, self.start.year * 12 + self.start.month - 1
        for periods in range((wall.year * 12 + wall.month - 1 - first) // months - 1, 0, -1):
            year, month = divmod(first + periods * months, 12)
            if self.start.day <= calendar.monthrange(year, month + 1)[1]:
                return self.start.replace(year=year, month=month + 1)
        return self.start


def _lines(text: str) -> dict[str, list[tuple[ZoneInfo | None, str]]]:
    """By property: its TZID, and its value."""
    lines: dict[str, list[tuple[ZoneInfo | None, str]]] = {"RRULE": [], "DTSTART": [], "EXDATE": []}
    for line in text.split():
        head, _, value = line.rpartition(":")
        name, *parameters = (head or "RRULE").split(";")
        if name.upper() not in lines:
            raise _error(
                f"{truncate(name, 40)!r} is not supported; give RRULE, and DTSTART and EXDATE if you like"
            )
        zones = [
            load_time_zone(word[5:], "schedule.rrule")
            for word in parameters
            if word.upper().startswith("TZID=")
        ]
        lines[name.upper()].append((zones[0] if zones else None, value))
    return lines


def _implied_start(time: datetime, parts: dict[str, str], zone: ZoneInfo) -> datetime:
    """Someone who writes BYHOUR=9 means 09:00:00, not the minute at which they applied the Task."""
    wall = time.astimezone(zone).replace(tzinfo=None, microsecond=0, fold=0)
    if "BYHOUR" in parts:
        return wall.replace(minute=0, second=0)
    return wall.replace(second=0) if "BYMINUTE" in parts else wall


def _wall(value: str, own_zone: ZoneInfo | None, zone: ZoneInfo, time_of_a_date: str = "T000000") -> datetime:
    try:
        time = datetime.fromisoformat(value.upper() + time_of_a_date * (len(value) == len("20300101")))
        time = time.replace(tzinfo=time.tzinfo or own_zone or zone)
        if not 1900 <= time.astimezone(UTC).year <= 9000:
            raise ValueError
    except (ValueError, OverflowError):
        raise _error(f"{truncate(value, 40)!r} is not a time such as 20300101T090000") from None
    return time.astimezone(zone).replace(tzinfo=None, fold=0)


def _number(text: str, name: str, most: int) -> int:
    if not (text.isascii() and text.isdecimal() and 1 <= int(text) <= most):
        raise _error(
            f"{name} must be from 1 to {most}" + ("; for more, use UNTIL" if name == "COUNT" else "")
        )
    return int(text)


def _bounded(work: Callable[[], T]) -> T:
    try:
        return run_within_budget(_LINES, work)
    except OverBudgetError:
        raise _error(
            "it can never fire, or its times are too hard to find. "
            "Check its BY parts, use the coarsest FREQ that will do, and UNTIL for a large COUNT"
        ) from None
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise _error(f"{truncate(str(error), 200)}; write a rule {_EXAMPLE}") from None


def _error(message: str) -> ScheduleError:
    return ScheduleError(f"schedule.rrule: {message}")
