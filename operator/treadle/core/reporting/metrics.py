"""Derives the observations for the Prometheus metrics from a change to a Task's status."""

from collections.abc import Iterator
from datetime import datetime
from enum import StrEnum
from itertools import takewhile
from typing import NamedTuple

from treadle.api.fields import RunnerName
from treadle.api.task import Task
from treadle.api.task_status import Claim, Phase, RunRecord, TaskStatus
from treadle.core.reporting.lateness import measure_start_drift, waits_for_other_tasks
from treadle.core.task.decision import Decision


class AttemptOutcomeLabel(StrEnum):
    SUCCEEDED = "Succeeded"
    FAILED = "Failed"
    INTERRUPTED = "Interrupted"
    """The attempt could not start, lost its worker or was stopped. It does not count towards maxAttempts."""


class AttemptStarted(NamedTuple):
    task_type: str
    drift: float
    """The seconds by which the attempt started late."""


class AttemptEnded(NamedTuple):
    task_type: str
    outcome: AttemptOutcomeLabel
    seconds: float


class RunEnded(NamedTuple):
    task_type: str
    """The name is empty for a join, and for a Task with stages."""
    outcome: Phase


def measure_status_change(
    task: Task, decision: Decision, now: datetime
) -> Iterator[AttemptStarted | AttemptEnded | RunEnded]:
    """Yields what happened between the Task's stored status and the status in `decision`."""
    before, after = task.status, decision.status
    last_counted = (before.history[0].run_id, before.history[0].finished_at) if before.history else None
    runs = list(takewhile(lambda run: (run.run_id, run.finished_at) != last_counted, after.history or ()))
    if after.claim and not before.claim and decision.entry and _waited_only_for_capacity(task, after):
        yield AttemptStarted(after.claim.task_type, _span_seconds(decision.entry.due, after.claim.started_at))
    if (claim := before.claim) and not after.claim:
        # An external worker writes its own claim, so its start is counted when the attempt ends.
        if claim.runner is RunnerName.EXTERNAL and claim.started_at == before.started_at:
            drift = (
                measure_start_drift(task, before.scheduled_at, claim.started_at)
                if before.scheduled_at
                else None
            )
            if drift is not None:
                yield AttemptStarted(claim.task_type, drift.total_seconds())
        yield _measure_ended_attempt(before, claim, after, runs[-1] if runs else None, now)
    for run in runs:
        yield RunEnded(task.spec.task_type or "", run.outcome)


def _waited_only_for_capacity(task: Task, after: TaskStatus) -> bool:
    """A Task that was blocked, suspended or restarted keeps its old due time, but that is not drift."""
    before = task.status
    if before.phase in (Phase.BLOCKED, Phase.SUSPENDED):
        return False
    if before.started_at is None or before.run_id != after.run_id:
        return not waits_for_other_tasks(task)
    return bool(before.retry or (before.plan and not before.lost_workers))


def _measure_ended_attempt(
    before: TaskStatus, claim: Claim, after: TaskStatus, run: RunRecord | None, now: datetime
) -> AttemptEnded:
    stage_passed = before.plan and after.plan and after.plan.current > before.plan.current
    if (run or after).attempts <= before.attempts:
        outcome = AttemptOutcomeLabel.INTERRUPTED
    elif stage_passed or (run and run.outcome is Phase.SUCCEEDED):
        outcome = AttemptOutcomeLabel.SUCCEEDED
    else:
        outcome = AttemptOutcomeLabel.FAILED
    return AttemptEnded(claim.task_type, outcome, _span_seconds(claim.running_since or claim.started_at, now))


def _span_seconds(start: datetime, end: datetime) -> float:
    return max((end - start).total_seconds(), 0)
