"""When a recurring Task runs."""

from datetime import timedelta
from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from treadle.api.base import Model
from treadle.api.fields import Duration, PositiveDuration, cel_rule

_ONE_KIND = "give exactly one of interval, cron, rrule and onDemand"
_SHORTEST = "interval must be at least 1s"
_RULES = [
    cel_rule(
        "[has(self.interval), has(self.cron), has(self.rrule), has(self.onDemand)].exists_one(x, x)",
        _ONE_KIND,
    ),
    cel_rule(
        "!has(self.interval) || !self.interval.matches('^([0-9]{1,3}ms|0[.][0-9]+s)$')",
        _SHORTEST,
        fieldPath=".interval",
    ),
]


class Misfire(StrEnum):
    RUN_ONCE = "RunOnce"
    SKIP = "Skip"
    CATCH_UP = "CatchUp"


class OnClockChange(StrEnum):
    ONCE = "Once"
    SKIP = "Skip"
    BOTH = "Both"


class Schedule(Model):
    model_config = ConfigDict(json_schema_extra={"x-kubernetes-validations": [*_RULES]})

    interval: PositiveDuration | None = None
    """Run this often, from `runAt` or at once. At least `1s`."""
    cron: Annotated[str, Field(max_length=512)] | None = None
    """Five fields, `@daily` and the like, or Quartz's six or seven."""
    rrule: Annotated[str, Field(max_length=2048)] | None = None
    """An RFC 5545 recurrence rule, with `DTSTART` and `EXDATE` lines if you like."""
    on_demand: Literal[True] | None = None
    """Run only when asked or triggered."""
    time_zone: Annotated[str, Field(max_length=64)] | None = None
    """The IANA zone of `cron` or `rrule`. Default: `UTC`."""
    on_clock_change: OnClockChange = OnClockChange.ONCE
    """For a fixed time of day: `Once` (the default) whatever the clocks do, `Skip` a time that does not
    exist, or run at `Both` of a time that comes twice."""
    misfire: Misfire = Misfire.RUN_ONCE
    """What becomes of missed slots: `RunOnce` (the default) for them all, `Skip` them, or `CatchUp`."""
    catch_up_limit: Annotated[int, Field(ge=1, le=500)] = 100
    """`CatchUp` runs at most this many missed slots: the latest. Default: 100."""
    tolerance: Duration = timedelta(seconds=10)
    """Under `Skip`, a slot may be this late without being missed, up to half the way to the next.
    It counts as at least `1s`. Default: `10s`."""
    jitter: Duration | None = None
    """Delay each run by a different part of this, though never past the next slot."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(kind is not None for kind in (self.interval, self.cron, self.rrule, self.on_demand)) != 1:
            raise ValueError(_ONE_KIND)
        if self.interval and self.interval < timedelta(seconds=1):
            raise ValueError(_SHORTEST)
        return self
