"""Defines when a run is late, so that the metrics and the health report agree."""

from datetime import datetime, timedelta

from treadle.api.task import Task
from treadle.core.schedules import recurrence
from treadle.core.schedules.slots import ScheduleError

OVERDUE_AFTER = timedelta(minutes=1)


def waits_for_other_tasks(task: Task) -> bool:
    return bool(task.spec.depends_on or task.spec.batch)


def measure_start_drift(task: Task, scheduled_at: datetime, started_at: datetime) -> timedelta | None:
    """Returns how late a run started.

    The result is None for a Task that waits for other Tasks, because nothing records when that wait ended.
    """
    if waits_for_other_tasks(task):
        return None
    try:
        # Jitter is an intended delay, so it does not count as lateness.
        due = recurrence.add_jitter(task, task.status, scheduled_at) if task.status.schedule else scheduled_at
    except ScheduleError:
        return None
    return max(started_at - due, timedelta())
