"""Which of a Task's runs a person means, and where that run stands."""

from datetime import datetime

from treadle.api.task import Task
from treadle.core.dependencies.relations import DependencyState, dependency_state_of


def latest_run_id(task: Task) -> str | None:
    """The id of the run that is under way, or else of the last that ended."""
    status = task.status
    if status.started_at and not status.phase.finished:
        return status.run_id
    return status.history[0].run_id if status.history else None


def run_to_follow(task: Task, first_seen: Task) -> str | None:
    """None while a run is still to come, as for a new Task or after a request."""
    latest = latest_run_id(task)
    news = latest and (latest != latest_run_id(first_seen) or not has_run_ended(task, latest))
    return latest if news or dependency_state_of(task) is not DependencyState.UNFINISHED else None


def has_run_ended(task: Task, run_id: str) -> bool:
    status = task.status
    return status.run_id != run_id or any(run.run_id == run_id for run in status.history or ())


def run_start_time(task: Task, run_id: str) -> datetime | None:
    """None if it has not started, or has left the history."""
    status = task.status
    current = status.started_at if status.run_id == run_id else None
    return next((run.started_at for run in status.history or () if run.run_id == run_id), current)
