"""Compiles `spec.schedule` into an object that computes its slots."""

from datetime import datetime
from functools import lru_cache

from treadle.api.schedule import Schedule
from treadle.core.schedules.cron import CronExpression
from treadle.core.schedules.rrule import RecurrenceRule
from treadle.core.schedules.slots import IntervalSlots, OnDemandSlots, Slots
from treadle.core.schedules.time_zones import TimeZoneSlots, load_time_zone


@lru_cache(maxsize=4096)
def compile_schedule(schedule: Schedule, seed: str, anchor: datetime) -> Slots:
    """`seed` determines `H` in a cron expression. Intervals and rules without DTSTART start at `anchor`."""
    zone = load_time_zone(schedule.time_zone, "schedule.timeZone") if schedule.time_zone else None
    if schedule.interval:
        return IntervalSlots(anchor, schedule.interval)
    if schedule.cron is not None:
        cron = CronExpression.parse(schedule.cron, seed)
        return TimeZoneSlots(cron, zone or load_time_zone("UTC", ""), schedule.on_clock_change)
    if schedule.rrule is not None:
        rule = RecurrenceRule.parse(schedule.rrule, zone, default_start=anchor)
        return TimeZoneSlots(rule, rule.zone, schedule.on_clock_change)
    return OnDemandSlots()
