"""The deadlines of a run: `startBy`, `finishBy`, and the `timeout` of a Task that has stages.

A Task's window is the time during which its attempts may start. It closes at the earliest of these deadlines.
"""

from datetime import datetime, timedelta

from treadle.api.durations import format_duration
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Cause, TaskStatus
from treadle.core.status.messages import format_time


def finish_deadline(task: Task, status: TaskStatus, started_at: datetime | None = None) -> datetime | None:
    """Returns when running work is stopped. Pass `started_at` for a run that is about to start."""
    started_at = started_at or status.started_at
    timeout = task.spec.timeout if task.spec.stages and status.plan else None
    return _earliest_time(task.spec.finish_by, started_at + timeout if started_at and timeout else None)


def start_deadline(task: Task, status: TaskStatus | None = None) -> datetime | None:
    """Returns the first moment at which no attempt of this run may start, or without `status`, no new run."""
    # Stages and items that have started may continue after `startBy`.
    in_progress = status and status.started_at and (status.plan or (status.inputs and status.items))
    start_by = None if in_progress else task.spec.start_by and task.spec.start_by + timedelta(milliseconds=1)
    return _earliest_time(start_by, finish_deadline(task, status) if status else task.spec.finish_by)


def is_window_closed(task: Task, time: datetime, status: TaskStatus | None = None) -> bool:
    return (deadline := start_deadline(task, status)) is not None and time >= deadline


def is_past_finish_deadline(task: Task, status: TaskStatus, now: datetime) -> bool:
    return (deadline := finish_deadline(task, status)) is not None and now >= deadline


def missed_deadline_cause(task: Task, status: TaskStatus, now: datetime) -> Cause:
    spec = task.spec
    if spec.finish_by and spec.finish_by <= now:
        message = f"The Task did not finish by its spec.finishBy, {format_time(spec.finish_by)}."
        return Cause(reason=Reason.FINISH_BY_PASSED, message=message)
    if spec.timeout and is_past_finish_deadline(task, status, now):
        message = f"The stages did not finish within the spec.timeout of {format_duration(spec.timeout)}."
        return Cause(reason=Reason.TIMEOUT, message=message)
    assert spec.start_by
    message = f"No attempt could start by the Task's spec.startBy, {format_time(spec.start_by)}."
    return Cause(reason=Reason.START_BY_PASSED, message=message)


def _earliest_time(*times: datetime | None) -> datetime | None:
    return min((time for time in times if time), default=None)
