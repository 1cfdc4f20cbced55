"""Predicts when a Task will be due, assuming that nothing changes and that every run ends in time."""

from collections.abc import Iterator
from datetime import datetime

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.core.schedules import recurrence, windows
from treadle.core.status.runs import begin_next_run


def upcoming_run_times(task: Task, now: datetime) -> Iterator[datetime]:
    """Yields the due times, including jitter. There may be no last one, and an overdue one is in the past.

    Raises ScheduleError if the schedule is invalid.
    """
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
        due = recurrence.next_slot_due_time(task, status)
        if windows.is_window_closed(task, due):
            return
        yield due
        status = begin_next_run(task, status, scheduled_at=None)
        status = recurrence.take_due_slot(task, status, max(due, now))
