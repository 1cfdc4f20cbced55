"""Estimates the capacity that a queue's recurring Tasks need, using Little's law."""

import math
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from statistics import fmean

from treadle.api.schedule import Schedule
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.core.health.inputs import HealthInputs, running_period
from treadle.core.health.models import CapacityEstimate
from treadle.core.schedules.compiler import compile_schedule
from treadle.core.schedules.recurrence import effective_schedule
from treadle.core.schedules.slots import ScheduleError, list_slots

TARGET_UTILIZATION = 0.8
ESTIMATE_EXPLANATION = (
    "The load of an active recurring Task is cost x runs per second x mean run time, and at most its cost. "
    f"The capacity needed is the total load divided by {TARGET_UTILIZATION}, to leave headroom. A Task that "
    "has not run uses its TaskType's mean run time. This is an average, so Tasks that are due together may "
    "still wait. Retries, stages, forEach and one-off Tasks are not included."
)

_SLOTS_SAMPLED = 25


def estimate_capacity(inputs: HealthInputs, tasks: Sequence[Task]) -> CapacityEstimate | None:
    """Returns the estimate for one queue's Tasks, or None if none of them recurs."""
    rates = [(task, rate) for task in tasks if (rate := _runs_per_second(task, inputs.now))]
    if not rates:
        return None
    mean_by_type = _mean_run_seconds_by_type(inputs, tasks)
    loads, largest_cost = [], 0
    for task, rate in rates:
        run_seconds, cost = _past_run_seconds(task), inputs.cost_per_run(task)
        mean_seconds = fmean(run_seconds) if run_seconds else mean_by_type.get(task.spec.task_type)
        if cost and mean_seconds is not None:
            # The runs of one Task never overlap, so its load is at most its cost.
            loads.append(cost * min(rate * mean_seconds, 1))
            largest_cost = max(largest_cost, cost)
    load = math.fsum(loads)
    return CapacityEstimate(
        tasks=len(rates),
        unmeasured=len(rates) - len(loads),
        runs_per_minute=round(60 * math.fsum(rate for _, rate in rates), 3),
        mean_load=round(load, 3),
        capacity=max(math.ceil(round(load / TARGET_UTILIZATION, 3)), largest_cost),
    )


def _past_run_seconds(task: Task) -> list[float]:
    periods = filter(None, map(running_period, task.status.history or ()))
    return [max((end - start).total_seconds(), 0) for start, end in periods]


def _mean_run_seconds_by_type(inputs: HealthInputs, tasks: Sequence[Task]) -> dict[str | None, float]:
    by_type: dict[str | None, list[float]] = defaultdict(list)
    for task in filter(inputs.cost_per_run, tasks):
        by_type[task.spec.task_type] += _past_run_seconds(task)
    return {name: fmean(seconds) for name, seconds in by_type.items() if seconds}


def _runs_per_second(task: Task, now: datetime) -> float:
    status, schedule = task.status, effective_schedule(task, task.status)
    is_join = not (task.spec.task_type or task.spec.stages)
    if not schedule or is_join or status.phase.finished or status.phase in (Phase.SUSPENDED, Phase.BLOCKED):
        return 0
    if schedule.interval:
        return 1 / schedule.interval.total_seconds()
    # Only an RRULE depends on its anchor. Without it, Tasks with the same cron share a cache entry.
    anchor = status.schedule.anchor if schedule.rrule and status.schedule else now
    return _slots_per_second(schedule, anchor, now)


@lru_cache(maxsize=4096)
def _slots_per_second(schedule: Schedule, anchor: datetime, now: datetime) -> float:
    """Samples only the next few slots, so a schedule that pauses at night is measured at its daytime rate."""
    try:
        slots = list_slots(compile_schedule(schedule, "", anchor), now, _SLOTS_SAMPLED)
    except ScheduleError:
        return 0
    return (len(slots) - 1) / (slots[-1] - slots[0]).total_seconds() if len(slots) > 1 else 0
