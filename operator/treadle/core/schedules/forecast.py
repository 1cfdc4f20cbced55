"""When a Task will be due, if nothing changes and each run ends in time."""

from collections.abc import Iterator
from datetime import datetime

from treadle.api.base import copy_with
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.core.schedules import recurrence, windows


def upcoming_run_times(task: Task, now: datetime) -> Iterator[datetime]:
    """With jitter, and perhaps without end. One that is overdue is in the past. Raises ScheduleError."""
    status = task.status
    if task.spec.cancel or status.phase.finished:
        return
    status = recurrence.sync_schedule(task, status, now)
    if status.schedule is None:
        if status.phase is Phase.SCHEDULED and status.run_at:
            yield status.run_at
        return
    if status.not_before:
        yield status.not_before
    while status.schedule and status.schedule.next_slot:
        due = recurrence.due_at(task, status)
        if windows.is_closed(task, due):
            return
        yield due
        status = recurrence.take_due_slot(task, copy_with(status, scheduled_at=None), max(due, now))
