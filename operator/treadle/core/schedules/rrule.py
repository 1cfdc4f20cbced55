"""Parses RFC 5545 recurrence rules (RRULE), and finds their times with dateutil.

dateutil iterates from the start of a rule, and searches up to the year 9999 if the rule never fires. This
module therefore moves the start close to the requested time, and limits the search with a step budget.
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
from treadle.core.expressions.budget import OverBudgetError, StepBudget
from treadle.core.schedules.slots import ScheduleError
from treadle.core.schedules.time_zones import load_time_zone

T = TypeVar("T")

_MAX_SEARCH_STEPS = 400_000
_MAX_COUNT = 1000
_FIXED_PERIODS = {
    "SECONDLY": timedelta(seconds=1),
    "MINUTELY": timedelta(minutes=1),
    "HOURLY": timedelta(hours=1),
    "DAILY": timedelta(days=1),
    "WEEKLY": timedelta(weeks=1),
}
_MONTHS_PER_PERIOD = {"MONTHLY": 1, "YEARLY": 12}
_EXAMPLE = "such as FREQ=WEEKLY;BYDAY=MO;BYHOUR=9"


@dataclass(frozen=True, slots=True)
class RecurrenceRule:
    zone: ZoneInfo
    start: datetime
    """Like all the datetimes in this class, it is a naive local time in `zone`."""
    frequency: str
    interval: int
    has_fixed_times: bool
    pattern: rrule
    """The rule without COUNT and UNTIL, which are both converted to `until`."""
    until: datetime | None
    excluded: frozenset[datetime]
    _last_search: dict[datetime, Iterator[datetime]] = field(default_factory=dict, compare=False)
    """The last result and its iterator, so that a caller that asks for consecutive times can resume it."""

    @classmethod
    def parse(cls, text: str, zone: ZoneInfo | None, default_start: datetime) -> Self:
        """`default_start` is used if the text has no DTSTART."""
        properties = _parse_properties(text)
        if len(properties["RRULE"]) != 1 or len(properties["DTSTART"]) > 1:
            raise _rrule_error(f"give one rule, {_EXAMPLE}, and at most one DTSTART")
        start_zone, start_text = properties["DTSTART"][0] if properties["DTSTART"] else (None, None)
        if zone and start_zone and zone != start_zone:
            raise _rrule_error(f"the TZID of DTSTART differs from schedule.timeZone ({zone}); set only one")
        zone = start_zone or zone or ZoneInfo("UTC")
        [(_, rrule_text)] = properties["RRULE"]
        parts = dict(part.partition("=")[::2] for part in rrule_text.upper().split(";") if part)
        if start_text is None:
            # Count from the exact time, or a start that is rounded down would use up COUNT on past times.
            count_from = default_start.astimezone(zone).replace(tzinfo=None, microsecond=0, fold=0)
            start = _round_default_start(count_from, parts)
        else:
            start = count_from = _parse_time(start_text, zone, start_zone)
        until = _parse_time(parts.pop("UNTIL"), zone, None, "T235959") if "UNTIL" in parts else None
        count = _parse_integer(parts.pop("COUNT"), "COUNT", _MAX_COUNT) if "COUNT" in parts else None
        frequency = parts.get("FREQ", "")
        if frequency not in _FIXED_PERIODS | _MONTHS_PER_PERIOD:
            raise _rrule_error(f"the rule needs a FREQ, {_EXAMPLE}")
        pattern_text = ";".join(f"{key}={value}" for key, value in parts.items())
        pattern = _call_dateutil(lambda: rrulestr(pattern_text, dtstart=start))
        assert isinstance(pattern, rrule)
        exdates = ((value, tzid) for tzid, values in properties["EXDATE"] for value in values.split(","))
        rule = cls(
            zone=zone,
            start=start,
            frequency=frequency,
            interval=_parse_integer(parts.get("INTERVAL", "1"), "INTERVAL", 100_000),
            has_fixed_times="BYHOUR" in parts or frequency not in ("SECONDLY", "MINUTELY", "HOURLY"),
            pattern=pattern,
            until=until,
            excluded=frozenset(_parse_time(value, zone, tzid) for value, tzid in exdates),
        )
        return rule._limit_to_count(count, count_from) if count else rule

    def after(self, local: datetime) -> datetime | None:
        if self.until and local >= self.until:
            return None

        def search() -> datetime | None:
            resumed = self._last_search.pop(local, None)
            times = resumed or iter(self.pattern.replace(dtstart=self._advance_start_towards(local)))
            self._last_search.clear()
            if found := next((time for time in times if time > local and time not in self.excluded), None):
                self._last_search[found] = times
            return found

        found = _call_dateutil(search)
        return None if found and self.until and found > self.until else found

    def _limit_to_count(self, count: int, since: datetime) -> Self:
        last = _call_dateutil(lambda: deque(self.pattern.xafter(since, count, inc=True), maxlen=1))
        return replace(self, until=min(filter(None, (*last, self.until)), default=self.start))

    def _advance_start_towards(self, local: datetime) -> datetime:
        """Moves the start by whole periods, so the rule's times, which depend on it, stay the same."""
        if self.frequency in _FIXED_PERIODS:
            period = _FIXED_PERIODS[self.frequency] * self.interval
            return self.start + max((local - self.start) // period - 1, 0) * period
        months = _MONTHS_PER_PERIOD[self.frequency] * self.interval
        first = self.start.year * 12 + self.start.month - 1
        for periods in range((local.year * 12 + local.month - 1 - first) // months - 1, 0, -1):
            year, month = divmod(first + periods * months, 12)
            if self.start.day <= calendar.monthrange(year, month + 1)[1]:
                return self.start.replace(year=year, month=month + 1)
        return self.start


def _parse_properties(text: str) -> dict[str, list[tuple[ZoneInfo | None, str]]]:
    """Returns the TZID and the value of every line, grouped by property name."""
    properties: dict[str, list[tuple[ZoneInfo | None, str]]] = {"RRULE": [], "DTSTART": [], "EXDATE": []}
    for line in text.split():
        head, _, value = line.rpartition(":")
        name, *parameters = (head or "RRULE").split(";")
        if name.upper() not in properties:
            raise _rrule_error(f"{truncate(name, 40)!r} is not supported; use only RRULE, DTSTART and EXDATE")
        tzids = (parameter[5:] for parameter in parameters if parameter.upper().startswith("TZID="))
        zones = [load_time_zone(tzid, "schedule.rrule") for tzid in tzids]
        properties[name.upper()].append((zones[0] if zones else None, value))
    return properties


def _round_default_start(local: datetime, parts: dict[str, str]) -> datetime:
    """BYHOUR=9 should mean 09:00:00, and not take its minute from the time when the Task was applied."""
    if "BYHOUR" in parts:
        return local.replace(minute=0, second=0)
    return local.replace(second=0) if "BYMINUTE" in parts else local


def _parse_time(value: str, zone: ZoneInfo, tzid: ZoneInfo | None, default_time: str = "T000000") -> datetime:
    """Converts a value in UTC, `tzid` or `zone` to a naive time in `zone`. A date gets `default_time`."""
    try:
        time = datetime.fromisoformat(value.upper() + (default_time if len(value) == len("20300101") else ""))
        time = time.replace(tzinfo=time.tzinfo or tzid or zone)
        if not 1900 <= time.astimezone(UTC).year <= 9000:
            raise ValueError
    except (ValueError, OverflowError):
        raise _rrule_error(f"{truncate(value, 40)!r} is not a time such as 20300101T090000") from None
    return time.astimezone(zone).replace(tzinfo=None, fold=0)


def _parse_integer(text: str, name: str, maximum: int) -> int:
    if not (text.isascii() and text.isdecimal() and 1 <= int(text) <= maximum):
        advice = "; for more, use UNTIL" if name == "COUNT" else ""
        raise _rrule_error(f"{name} must be from 1 to {maximum}{advice}")
    return int(text)


def _call_dateutil(work: Callable[[], T]) -> T:
    """Runs the work within a step budget, and turns any failure into a ScheduleError."""
    try:
        return StepBudget(_MAX_SEARCH_STEPS).run(work)
    except OverBudgetError:
        advice = "check its BY parts, use a longer FREQ, or replace a large COUNT with UNTIL"
        raise _rrule_error(f"the rule can never fire, or is too slow to evaluate; {advice}") from None
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise _rrule_error(f"{truncate(str(error), 200)}; write a rule {_EXAMPLE}") from None


def _rrule_error(message: str) -> ScheduleError:
    return ScheduleError(f"schedule.rrule: {message}")
