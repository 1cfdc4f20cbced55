"""From times on a wall clock to instants, on the nights when the two do not match one to one."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Protocol
from zoneinfo import ZoneInfo, available_timezones

from treadle.api.limits import truncate
from treadle.api.schedule import OnClockChange
from treadle.core.schedules.slots import TICK, ScheduleError

_SECOND = timedelta(seconds=1)
_MOST_GAPS = 8


class LocalTimes(Protocol):
    @property
    def fixed_time(self) -> bool:
        """It names times of day, as opposed to going round the clock."""

    def after(self, wall: datetime) -> datetime | None:
        """Takes and gives naive datetimes, in whole seconds."""


def load_time_zone(name: str, field: str) -> ZoneInfo:
    if name not in _zone_names():
        near = next(
            (known for known in sorted(_zone_names()) if known.lower().endswith(name.lower())), "Europe/Paris"
        )
        raise ScheduleError(
            f"{field}: {truncate(name, 64)!r} is not an IANA time zone; write one such as {near}"
        )
    return ZoneInfo(name)


@cache
def _zone_names() -> frozenset[str]:
    # `localtime` would mean whatever the replica's machine is set to.
    return frozenset(available_timezones() - {"localtime"})


@dataclass(frozen=True, slots=True)
class TimeZoneSlots:
    """A schedule that goes round the clock follows real time: it runs on through a repeated hour, and
    has nothing to make up for a missing one. One at a fixed time follows `on_change`."""

    times: LocalTimes
    zone: ZoneInfo
    on_change: OnClockChange

    def after(self, time: datetime) -> datetime | None:
        wall = self._wall(time)
        first, second = self._instants(wall)
        if first == second:
            return self._first_pass_after(wall)
        turned_back_at = self._change(first, second)
        if time < turned_back_at:
            slot = self._first_pass_after(wall)
            if slot and slot < turned_back_at:
                return slot
        repeated_until = self._wall(turned_back_at) + (second - first)
        if self.on_change is OnClockChange.BOTH or not self.times.fixed_time:
            again = self.times.after(self._wall(turned_back_at) - TICK if time < turned_back_at else wall)
            if again and again < repeated_until:
                return self._instants(again)[1]
        return self._first_pass_after(repeated_until - TICK)

    def _first_pass_after(self, wall: datetime) -> datetime | None:
        for _ in range(_MOST_GAPS):
            if (found := self.times.after(wall)) is None:
                return None
            first, second = self._instants(found)
            if first <= second:
                return first
            # The time does not exist.
            jumped_at = self._change(second, first)
            if self.times.fixed_time and self.on_change is not OnClockChange.SKIP:
                return jumped_at
            wall = self._wall(jumped_at) - TICK
        raise ScheduleError(
            f"schedule: it can never fire, because its times are those that the clocks skip in {self.zone}"
        )

    def _wall(self, time: datetime) -> datetime:
        return time.astimezone(self.zone).replace(tzinfo=None, fold=0)

    def _instants(self, wall: datetime) -> tuple[datetime, datetime]:
        """By the offsets before and after any change: equal on an ordinary night, reversed in a gap."""
        before, after = (wall.replace(tzinfo=self.zone, fold=fold).astimezone(UTC) for fold in (0, 1))
        return before, after

    def _change(self, before: datetime, after: datetime) -> datetime:
        """The instant between the two at which the clocks changed."""
        before, after = before.replace(microsecond=0), after.replace(microsecond=0)
        old = before.astimezone(self.zone).utcoffset()
        while after - before > _SECOND:
            middle = before + (after - before) // _SECOND // 2 * _SECOND
            before, after = (
                (middle, after) if middle.astimezone(self.zone).utcoffset() == old else (before, middle)
            )
        return after
