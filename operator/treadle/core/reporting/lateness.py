"""What counts as late, for the metrics and the health report alike."""

from datetime import datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.task import Task
from treadle.core.schedules import recurrence
from treadle.core.schedules.slots import ScheduleError

OVERDUE_AFTER = timedelta(minutes=1)


def waits_for_others(task: Task) -> bool:
    return bool(task.spec.depends_on or task.spec.batch)


def drift_of(task: Task, scheduled_at: datetime, started_at: datetime) -> timedelta | None:
    """How late a run started. None if it waited for other Tasks, since nothing records when that ended."""
    if waits_for_others(task):
        return None
    status, due = task.status, scheduled_at
    if status.schedule:
        try:
            # Jitter is a delay that was asked for.
            due = recurrence.due_at(
                task, copy_with(status, schedule=copy_with(status.schedule, next_slot=scheduled_at))
            )
        except ScheduleError:
            return None
    return max(started_at - due, timedelta())
