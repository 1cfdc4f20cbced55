"""Tasks in a table, and the short forms of their parts."""

from collections.abc import Callable, Sequence
from datetime import datetime

from treadle.api.durations import format_duration
from treadle.api.limits import truncate
from treadle.api.schedule import Schedule
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.api.workflow_status import SKIPPED
from treadle.cli.terminal import State, span, table


def task_table(tasks: Sequence[Task], now: datetime, *, namespaces: bool, wide: bool, header: bool) -> str:
    columns: dict[str, Callable[[Task], object]] = {
        "NAMESPACE": lambda task: task.metadata.namespace,
        "NAME": lambda task: task.metadata.name,
        "TYPE": kind_of_work,
        "PHASE": lambda task: State(task.status.phase),
        "REASON": lambda task: task.status.reason,
        "ATTEMPTS": lambda task: task.status.attempts,
        "PROGRESS": _progress,
        "NEXT": lambda task: _next_run(task, now),
        "AGE": lambda task: span(now - task.metadata.creation_timestamp),
    }
    if not namespaces:
        del columns["NAMESPACE"]
    if wide:
        columns |= {
            "LAST": lambda task: task.status.history and State(task.status.history[0].outcome),
            "SCHEDULE": lambda task: truncate(schedule_text(task) or "", 60),
            "CREATOR": lambda task: task.creator,
            "MESSAGE": lambda task: task.status.message,
        }
    rows = [[cell(task) for cell in columns.values()] for task in tasks]
    return table([list(columns), *rows] if header else rows)


def kind_of_work(task: Task) -> str:
    return task.spec.task_type or ("(stages)" if task.spec.stages else "(join)")


def schedule_text(task: Task) -> str | None:
    place = task.status.schedule
    schedule: Schedule | None = (place.from_result if place else None) or task.spec.schedule
    if schedule is None:
        return None
    if schedule.interval:
        return f"every {format_duration(schedule.interval)}"
    zone = f" in {schedule.time_zone}" if schedule.time_zone else ""
    return "on demand" if schedule.on_demand else f"{schedule.cron or schedule.rrule}{zone}"


def _progress(task: Task) -> str | None:
    status = task.status
    if status.items and (status.claim or not status.stages):
        return f"{status.items.succeeded + status.items.failed}/{status.items.total}"
    if status.stages:
        passed = sum(stage.phase in (Phase.SUCCEEDED, SKIPPED) for stage in status.stages)
        return f"{passed}/{len(status.stages)}"
    if status.claim and status.progress and status.progress.total:
        return f"{(status.progress.done or 0) / status.progress.total:.0%}"
    return None


def _next_run(task: Task, now: datetime) -> str | None:
    run_at = task.status.run_at
    return None if run_at is None else span(run_at - now) if run_at > now else "now"
