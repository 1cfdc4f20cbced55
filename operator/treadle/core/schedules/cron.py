"""Cron expressions: Unix's five fields, and Quartz's six or seven.

croniter reads each field's lists, ranges, steps, names and `H`. The search is here, because croniter's own
fires twice when clocks go back, and knows neither Quartz's weekdays nor all its forms of `L` and `W`.
"""

import calendar
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import NamedTuple, Self

from croniter import CroniterError, croniter

from treadle.api.limits import truncate
from treadle.api.names import short_hash
from treadle.core.schedules.slots import ScheduleError

DayTest = Callable[[date], bool]

_NICKNAMES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
# The longest wait for a day that can come at all is 40 years, for 29 February on one weekday.
_YEARS_SEARCHED = 41
_SATURDAY, _SUNDAY = 6, 0
_WHOLE_WEEKS = (("0", "7"), ("00", "07"), ("sun", "7"))


class _Field(NamedTuple):
    name: str
    column: int
    """Its place in croniter's order."""
    allowed: range


_SECOND = _Field("second", 5, range(60))
_MINUTE = _Field("minute", 0, range(60))
_HOUR = _Field("hour", 1, range(24))
_DAY = _Field("day of month", 2, range(1, 32))
_MONTH = _Field("month", 3, range(1, 13))
_WEEKDAY = _Field("day of week", 4, range(7))
_YEAR = _Field("year", 6, range(1970, 2100))


@dataclass(frozen=True, slots=True)
class CronExpression:
    seconds: list[int]
    minutes: list[int]
    hours: list[int]
    is_day: DayTest
    months: list[int]
    years: list[int] | None
    fixed_time: bool

    @classmethod
    def parse(cls, expression: str, seed: str) -> Self:
        """`seed` decides what `H` stands for."""
        text = expression.strip().lower()
        fields = _NICKNAMES.get(text, text).split()
        if text.startswith(("tz=", "cron_tz=")):
            raise _error("put the zone in schedule.timeZone")
        if len(fields) not in (5, 6, 7):
            hint = (
                "use schedule.interval"
                if text.startswith("@every")
                else "write five fields, or Quartz's six or seven, or @daily and the like"
            )
            raise _error(f"{truncate(expression, 80)!r} is not a cron expression; {hint}")
        quartz = len(fields) > 5
        second, minute, hour, day, month, weekday, year = [*([] if quartz else ["0"]), *fields, "*"][:7]
        return cls(
            seconds=_values(second, _SECOND, seed),
            minutes=_values(minute, _MINUTE, seed),
            hours=_values(hour, _HOUR, seed),
            is_day=_day_test(day, weekday, seed, quartz=quartz),
            months=_values(month, _MONTH, seed),
            years=None if year == "*" else _values(year, _YEAR, seed),
            # Quartz writes "every 15 minutes of every hour" with 0/15 and 0/1 as often as with stars.
            fixed_time=not (minute.startswith("*") or hour.startswith("*") or hour == "0/1"),
        )

    def after(self, wall: datetime) -> datetime | None:
        start = wall.replace(microsecond=0) + timedelta(seconds=1)
        for day in self._days_from(start.date()):
            if (at := self._time_from(start.time() if day == start.date() else time())) is not None:
                return datetime.combine(day, at)
        return None

    def _days_from(self, start: date) -> Iterator[date]:
        for year in self.years or range(start.year, start.year + _YEARS_SEARCHED):
            for month in (month for month in self.months if (year, month) >= (start.year, start.month)):
                first = start.day if (year, month) == (start.year, start.month) else 1
                days = (
                    date(year, month, day) for day in range(first, calendar.monthrange(year, month)[1] + 1)
                )
                yield from filter(self.is_day, days)

    def _time_from(self, start: time) -> time | None:
        for hour in _from(self.hours, start.hour):
            for minute in _from(self.minutes, start.minute if hour == start.hour else 0):
                this_minute = (hour, minute) == (start.hour, start.minute)
                for second in _from(self.seconds, start.second if this_minute else 0):
                    return time(hour, minute, second)
        return None


def _from(values: list[int], least: int) -> list[int]:
    return values[bisect_left(values, least) :]


def _values(text: str, field: _Field, seed: str) -> list[int]:
    return sorted({value for term in text.split(",") for value in _term_values(term, field, seed)})


def _term_values(term: str, field: _Field, seed: str) -> list[int] | range:
    # croniter takes 5-5 for "all", and may hash a day of the month to one that February lacks.
    asked = f"*{term}" if term.startswith("/") else term
    ends = re.fullmatch(r"([0-9]+|[a-z]{3})-([0-9]+|[a-z]{3})(/[0-9]+)?", asked)
    if (
        ends
        and (ends[1], ends[2]) not in _WHOLE_WEEKS
        and _term_values(ends[1], field, seed) == _term_values(ends[2], field, seed)
    ):
        asked = ends[1]
    asked = "h(1-28)" if asked == "h" and field is _DAY else asked
    columns = ["*"] * 7
    columns[field.column] = asked
    try:
        # `R` is refused: it would mean something else to each replica.
        if re.fullmatch(r"(\*|[0-9]+|[a-z]{3}|h(\([0-9]+-[0-9]+\))?)(-([0-9]+|[a-z]{3}))?(/[0-9]+)?", asked):
            found = croniter.expand(
                " ".join(columns), hash_id=short_hash(seed, field.name, length=32).encode()
            )[0][field.column]
            return field.allowed if found == ["*"] else [int(value) for value in found]
    except (CroniterError, ValueError):
        pass
    bounds = f"{field.allowed[0]} to {field.allowed[-1]}"
    raise _error(f"{truncate(term, 40)!r} is not a {field.name}: those go from {bounds}, with * , - / and H")


def _day_test(day: str, weekday: str, seed: str, *, quartz: bool) -> DayTest:
    day, weekday = (text.replace("?", "*") for text in (day, weekday))
    if quartz and "*" not in (day, weekday):
        raise _error("with six or seven fields, which are Quartz's, the day of month or of week must be ?")
    in_month = [_month_day_test(term, seed) for term in day.split(",")]
    in_week = [_weekday_test(_from_quartz(term) if quartz else term, seed) for term in weekday.split(",")]
    # As in Unix cron: when both are restricted, either will do.
    join = all if day.startswith("*") or weekday.startswith("*") else any
    return lambda on: join(any(test(on) for test in tests) for tests in (in_month, in_week))


def _month_day_test(term: str, seed: str) -> DayTest:
    if not (special := re.fullmatch(r"l(?:-([12]?[0-9]|30))?(w)?|([12]?[0-9]|3[01])w", term)):
        days = set(_term_values(term, _DAY, seed))
        return lambda on: on.day in days

    def test(on: date) -> bool:
        last = calendar.monthrange(on.year, on.month)[1]
        target = int(special[3]) if special[3] else last - int(special[1] or 0)
        if not 1 <= target <= last:
            return False
        return on.day == (_nearest_weekday(on.replace(day=target), last) if term.endswith("w") else target)

    return test


def _nearest_weekday(day: date, last: int) -> int:
    """It never leaves the month."""
    if _weekday(day) == _SATURDAY:
        return day.day - 1 if day.day > 1 else 3
    if _weekday(day) == _SUNDAY:
        return day.day + 1 if day.day < last else last - 2
    return day.day


def _weekday_test(term: str, seed: str) -> DayTest:
    special = re.fullmatch(r"([0-7]|[a-z]{3})(?:l|#([1-5]))", term)
    weekdays = set(_term_values(special[1] if special else term, _WEEKDAY, seed))
    if special is None:
        return lambda on: _weekday(on) in weekdays
    if special[2]:
        return lambda on: _weekday(on) in weekdays and (on.day + 6) // 7 == int(special[2])
    return lambda on: _weekday(on) in weekdays and (on + timedelta(days=7)).month != on.month


def _from_quartz(term: str) -> str:
    """There Sunday is 1, and `L` alone is Saturday. A step, or a number after #, is no weekday."""

    def shift(number: re.Match[str]) -> str:
        if not 1 <= int(number[0]) <= 7:
            raise _error(
                f"{truncate(term, 40)!r} is not a day of week: in Quartz's form they go from 1, Sunday, to 7"
            )
        return str(int(number[0]) - 1)

    return str(_SATURDAY) if term == "l" else re.sub(r"(?<![/#0-9])[0-9]+", shift, term)


def _weekday(day: date) -> int:
    return day.isoweekday() % 7


def _error(message: str) -> ScheduleError:
    return ScheduleError(f"schedule.cron: {message}")
