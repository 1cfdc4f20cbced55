"""The end of the time in which a Task may run: `startBy`, `finishBy`, and the `timeout` of all its stages."""

from datetime import datetime, timedelta

from treadle.api.durations import format_duration
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Cause, TaskStatus
from treadle.core.status.messages import format_time


def stops_at(task: Task, status: TaskStatus) -> datetime | None:
    """When running work is stopped."""
    timeout = task.spec.timeout if task.spec.stages else None
    timed_out = status.started_at + timeout if status.plan and status.started_at and timeout else None
    return _earliest(task.spec.finish_by, timed_out)


def closes_at(task: Task, status: TaskStatus | None = None) -> datetime | None:
    """The first moment at which no attempt of this run may start, or without `status`, no new run."""
    under_way = status and status.started_at and (status.plan or (status.inputs and status.items))
    start_by = None if under_way else task.spec.start_by and task.spec.start_by + timedelta(milliseconds=1)
    return _earliest(start_by, stops_at(task, status) if status else task.spec.finish_by)


def is_closed(task: Task, time: datetime, status: TaskStatus | None = None) -> bool:
    return (closes := closes_at(task, status)) is not None and time >= closes


def is_out_of_time(task: Task, status: TaskStatus, now: datetime) -> bool:
    return (stop := stops_at(task, status)) is not None and now >= stop


def why_closed(task: Task, status: TaskStatus, now: datetime) -> Cause:
    spec = task.spec
    if spec.finish_by and spec.finish_by <= now:
        message = f"It did not finish by {format_time(spec.finish_by)}, its spec.finishBy."
        return Cause(reason=Reason.FINISH_BY_PASSED, message=message)
    if spec.timeout and is_out_of_time(task, status, now):
        message = f"Its stages did not finish within {format_duration(spec.timeout)}, its spec.timeout."
        return Cause(reason=Reason.TIMEOUT, message=message)
    assert spec.start_by
    message = f"No attempt could start by {format_time(spec.start_by)}, its spec.startBy."
    return Cause(reason=Reason.START_BY_PASSED, message=message)


def _earliest(*times: datetime | None) -> datetime | None:
    return min((time for time in times if time), default=None)
