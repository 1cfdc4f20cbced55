"""The capacity that a queue's recurring work needs, by Little's law."""

import math
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from statistics import fmean

from treadle.api.schedule import Schedule
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.core.health.inputs import HealthInputs, busy_period
from treadle.core.health.models import CapacityEstimate
from treadle.core.schedules.compiler import compile_schedule
from treadle.core.schedules.recurrence import schedule_of
from treadle.core.schedules.slots import ScheduleError

COMFORTABLE_LOAD = 0.8
METHOD = (
    "Each active recurring Task takes cost x runs per second x mean run time, and at most its cost. "
    f"The need is their sum, over {COMFORTABLE_LOAD} to leave room. Run times are the Task's own, or else "
    "its type's. It is a mean: Tasks that fall due together still wait for each other, and retries, stages, "
    "forEach and one-shots are not in it."
)

_SLOTS_SAMPLED = 25
_INACTIVE = (Phase.SUSPENDED, Phase.BLOCKED)


def estimate_capacity(facts: HealthInputs, tasks: Sequence[Task]) -> CapacityEstimate | None:
    """Of one queue's Tasks. None if none of them recurs."""
    rates = [(task, rate) for task in tasks if (rate := _runs_per_second(task, facts.now))]
    if not rates:
        return None
    typical = _mean_by_type(facts, tasks)
    loads, largest = [], 0
    for task, rate in rates:
        own, cost = _run_times(task), facts.cost_of_a_run(task)
        seconds = fmean(own) if own else typical.get(task.spec.task_type)
        if cost and seconds is not None:
            # Its runs never overlap.
            loads.append(cost * min(rate * seconds, 1))
            largest = max(largest, cost)
    load = math.fsum(loads)
    return CapacityEstimate(
        tasks=len(rates),
        unmeasured=len(rates) - len(loads),
        runs_per_minute=round(60 * math.fsum(rate for _, rate in rates), 3),
        mean_load=round(load, 3),
        capacity=max(math.ceil(round(load / COMFORTABLE_LOAD, 3)), largest),
    )


def _run_times(task: Task) -> list[float]:
    spans = filter(None, map(busy_period, task.status.history or ()))
    return [max((end - start).total_seconds(), 0) for start, end in spans]


def _mean_by_type(facts: HealthInputs, tasks: Sequence[Task]) -> dict[str | None, float]:
    times: dict[str | None, list[float]] = defaultdict(list)
    for task in tasks:
        if facts.cost_of_a_run(task):
            times[task.spec.task_type] += _run_times(task)
    return {name: fmean(seconds) for name, seconds in times.items() if seconds}


def _runs_per_second(task: Task, now: datetime) -> float:
    status = task.status
    schedule = schedule_of(task, status)
    takes_no_room = not (task.spec.task_type or task.spec.stages)
    if schedule is None or takes_no_room or status.phase.finished or status.phase in _INACTIVE:
        return 0
    if schedule.interval:
        return 1 / schedule.interval.total_seconds()
    # Only a rule counts from its anchor. Without one, the Tasks that share a cron share the search.
    return _rate_of(schedule, status.schedule.anchor if schedule.rrule and status.schedule else now, now)


@lru_cache(maxsize=4096)
def _rate_of(schedule: Schedule, anchor: datetime, now: datetime) -> float:
    """Over its next slots, so that one which rests at night is taken at its daytime pace."""
    coming: list[datetime] = []
    try:
        slots = compile_schedule(schedule, "", anchor)
        while len(coming) < _SLOTS_SAMPLED and (slot := slots.after(coming[-1] if coming else now)):
            coming.append(slot)
    except ScheduleError:
        return 0
    return (len(coming) - 1) / (coming[-1] - coming[0]).total_seconds() if len(coming) > 1 else 0
