"""Parses cron expressions, in the Unix format (five fields) and the Quartz format (six or seven).

croniter expands the lists, ranges, steps, names and `H` in each field. This module searches for the next time
itself, because croniter fires twice when the clocks go back, and supports neither Quartz's weekday numbers
nor all forms of `L` and `W`.
"""

import calendar
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import NamedTuple, Self

from croniter import CroniterError, croniter

from treadle.api.limits import truncate
from treadle.api.names import short_hash
from treadle.core.schedules.slots import ScheduleError

_DayPredicate = Callable[[date], bool]

_MACROS = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
# The longest possible gap between matching days is 40 years, for 29 February on a given weekday.
_YEARS_SEARCHED = 41
_SATURDAY, _SUNDAY = 6, 0
# These ranges start and end on Sunday, but mean every day.
_FULL_WEEK_RANGES = (("0", "7"), ("00", "07"), ("sun", "7"))


class _CronField(NamedTuple):
    name: str
    column: int
    """The field's index in a croniter expression."""
    allowed: range


_SECOND = _CronField("second", 5, range(60))
_MINUTE = _CronField("minute", 0, range(60))
_HOUR = _CronField("hour", 1, range(24))
_DAY = _CronField("day of month", 2, range(1, 32))
_MONTH = _CronField("month", 3, range(1, 13))
_WEEKDAY = _CronField("day of week", 4, range(7))
_YEAR = _CronField("year", 6, range(1970, 2100))


@dataclass(frozen=True, slots=True)
class CronExpression:
    seconds: list[int]
    minutes: list[int]
    hours: list[int]
    matches_day: _DayPredicate
    months: list[int]
    years: list[int] | None
    has_fixed_times: bool

    @classmethod
    def parse(cls, expression: str, seed: str) -> Self:
        """`seed` is hashed to choose the values of `H`."""
        text = expression.strip().lower()
        fields = _MACROS.get(text, text).split()
        if text.startswith(("tz=", "cron_tz=")):
            raise _cron_error("a time zone is not allowed here; set schedule.timeZone instead")
        if len(fields) not in (5, 6, 7):
            formats = "write five fields, six or seven in the Quartz format, or a macro such as @daily"
            hint = "use schedule.interval" if text.startswith("@every") else formats
            raise _cron_error(f"{truncate(expression, 80)!r} is not a cron expression; {hint}")
        quartz = len(fields) > 5
        second, minute, hour, day, month, weekday, year = [*([] if quartz else ["0"]), *fields, "*"][:7]
        return cls(
            seconds=_expand_field(second, _SECOND, seed),
            minutes=_expand_field(minute, _MINUTE, seed),
            hours=_expand_field(hour, _HOUR, seed),
            matches_day=_parse_day_fields(day, weekday, seed, quartz=quartz),
            months=_expand_field(month, _MONTH, seed),
            years=None if year == "*" else _expand_field(year, _YEAR, seed),
            # In Quartz expressions, "every hour" is written as 0/1 as often as it is with a star.
            has_fixed_times=not (minute.startswith("*") or hour.startswith("*") or hour == "0/1"),
        )

    def after(self, local: datetime) -> datetime | None:
        start = local.replace(microsecond=0) + timedelta(seconds=1)
        for day in self._matching_days_from(start.date()):
            if (at := self._first_time_from(start.time() if day == start.date() else time())) is not None:
                return datetime.combine(day, at)
        return None

    def _matching_days_from(self, start: date) -> Iterator[date]:
        for year in self.years or range(start.year, start.year + _YEARS_SEARCHED):
            for month in (month for month in self.months if (year, month) >= (start.year, start.month)):
                first = start.day if (year, month) == (start.year, start.month) else 1
                days = range(first, calendar.monthrange(year, month)[1] + 1)
                yield from filter(self.matches_day, (date(year, month, day) for day in days))

    def _first_time_from(self, start: time) -> time | None:
        for hour in _values_from(self.hours, start.hour):
            for minute in _values_from(self.minutes, start.minute if hour == start.hour else 0):
                this_minute = (hour, minute) == (start.hour, start.minute)
                for second in _values_from(self.seconds, start.second if this_minute else 0):
                    return time(hour, minute, second)
        return None


def _values_from(values: list[int], minimum: int) -> list[int]:
    return values[bisect_left(values, minimum) :]


def _expand_field(text: str, field: _CronField, seed: str) -> list[int]:
    return sorted({value for term in text.split(",") for value in _expand_term(term, field, seed)})


def _expand_term(term: str, field: _CronField, seed: str) -> list[int] | range:
    text = f"*{term}" if term.startswith("/") else term
    ends = re.fullmatch(r"([0-9]+|[a-z]{3})-([0-9]+|[a-z]{3})(/[0-9]+)?", text)
    if ends and (ends[1], ends[2]) not in _FULL_WEEK_RANGES:
        # croniter would expand a range such as 5-5 to every value.
        is_single_value = _expand_term(ends[1], field, seed) == _expand_term(ends[2], field, seed)
        text = ends[1] if is_single_value else text
    # croniter might otherwise hash to a day of the month that February does not have.
    text = "h(1-28)" if text == "h" and field is _DAY else text
    columns = ["*"] * 7
    columns[field.column] = text
    with suppress(CroniterError, ValueError):
        # This rejects croniter's random `R`, which would differ between replicas.
        if re.fullmatch(r"(\*|[0-9]+|[a-z]{3}|h(\([0-9]+-[0-9]+\))?)(-([0-9]+|[a-z]{3}))?(/[0-9]+)?", text):
            hash_id = short_hash(seed, field.name, length=32).encode()
            values = croniter.expand(" ".join(columns), hash_id=hash_id)[0][field.column]
            return field.allowed if values == ["*"] else [int(value) for value in values]
    advice = f"use values from {field.allowed[0]} to {field.allowed[-1]}, lists, ranges, steps, * or H"
    raise _cron_error(f"{truncate(term, 40)!r} is not a {field.name}; {advice}")


def _parse_day_fields(day: str, weekday: str, seed: str, *, quartz: bool) -> _DayPredicate:
    day, weekday = (text.replace("?", "*") for text in (day, weekday))
    if quartz and "*" not in (day, weekday):
        raise _cron_error("in the Quartz format (six or seven fields), the day of month or of week must be ?")
    by_month = [_parse_day_of_month(term, seed) for term in day.split(",")]
    weekday_terms = (_quartz_weekdays_to_unix(term) if quartz else term for term in weekday.split(","))
    by_week = [_parse_day_of_week(term, seed) for term in weekday_terms]
    # As in Unix cron, if both fields are restricted then a day needs to match only one of them.
    combine = all if day.startswith("*") or weekday.startswith("*") else any
    return lambda when: combine(any(matches(when) for matches in terms) for terms in (by_month, by_week))


def _parse_day_of_month(term: str, seed: str) -> _DayPredicate:
    """Supports `L` (the last day), `L-2`, `LW` and `15W` (the nearest working day) besides plain terms."""
    if not (special := re.fullmatch(r"l(?:-([12]?[0-9]|30))?(w)?|([12]?[0-9]|3[01])w", term)):
        days = set(_expand_term(term, _DAY, seed))
        return lambda when: when.day in days

    def matches(when: date) -> bool:
        last = calendar.monthrange(when.year, when.month)[1]
        target = int(special[3]) if special[3] else last - int(special[1] or 0)
        if not 1 <= target <= last:
            return False
        return when.day == (_nearest_workday(when.replace(day=target), last) if "w" in term else target)

    return matches


def _nearest_workday(day: date, last: int) -> int:
    """Returns the nearest day from Monday to Friday that is in the same month."""
    if _cron_weekday(day) == _SATURDAY:
        return day.day - 1 if day.day > 1 else 3
    if _cron_weekday(day) == _SUNDAY:
        return day.day + 1 if day.day < last else last - 2
    return day.day


def _parse_day_of_week(term: str, seed: str) -> _DayPredicate:
    """Supports `5L` (the last Friday of the month) and `5#3` (the third) besides plain terms."""
    special = re.fullmatch(r"([0-7]|[a-z]{3})(?:l|#([1-5]))", term)
    weekdays = set(_expand_term(special[1] if special else term, _WEEKDAY, seed))
    if special is None:
        return lambda when: _cron_weekday(when) in weekdays
    if special[2]:
        return lambda when: _cron_weekday(when) in weekdays and (when.day + 6) // 7 == int(special[2])
    return lambda when: _cron_weekday(when) in weekdays and (when + timedelta(days=7)).month != when.month


def _quartz_weekdays_to_unix(term: str) -> str:
    """In Quartz, Sunday is 1 and `L` alone is Saturday. A number after `/` or `#` is not a weekday."""

    def shift(number: re.Match[str]) -> str:
        if not 1 <= int(number[0]) <= 7:
            advice = "the Quartz format numbers them from 1 (Sunday) to 7"
            raise _cron_error(f"{truncate(term, 40)!r} is not a day of week; {advice}")
        return str(int(number[0]) - 1)

    return str(_SATURDAY) if term == "l" else re.sub(r"(?<![/#0-9])[0-9]+", shift, term)


def _cron_weekday(day: date) -> int:
    return day.isoweekday() % 7


def _cron_error(message: str) -> ScheduleError:
    return ScheduleError(f"schedule.cron: {message}")
