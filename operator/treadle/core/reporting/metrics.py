"""What a change of a Task's status says of how its work goes."""

from collections.abc import Iterator
from datetime import datetime
from enum import StrEnum
from itertools import takewhile
from typing import NamedTuple

from treadle.api.fields import RunnerName
from treadle.api.task import Task
from treadle.api.task_status import Claim, Phase, RunRecord, TaskStatus
from treadle.core.reporting.lateness import drift_of, waits_for_others
from treadle.core.task.decision import Decision


class AttemptOutcomeLabel(StrEnum):
    SUCCEEDED = "Succeeded"
    FAILED = "Failed"
    INTERRUPTED = "Interrupted"
    """It was not spent: it could not start, lost its worker, or was stopped."""


class AttemptStarted(NamedTuple):
    task_type: str
    drift: float


class AttemptEnded(NamedTuple):
    task_type: str
    outcome: AttemptOutcomeLabel
    seconds: float


class RunEnded(NamedTuple):
    task_type: str
    """Empty for a join, and for a Task with stages."""
    outcome: Phase


def measure_status_change(
    task: Task, decision: Decision, now: datetime
) -> Iterator[AttemptStarted | AttemptEnded | RunEnded]:
    """Of the write that stores `decision` over the Task's status."""
    before, after = task.status, decision.status
    newest = before.history[0] if before.history else None
    runs = list(takewhile(lambda run: not (newest and _same(run, newest)), after.history or ()))
    if after.claim and not before.claim and decision.entry and _waits_only_for_room(task, after):
        yield AttemptStarted(after.claim.task_type, _seconds(decision.entry.due, after.claim.started_at))
    if (claim := before.claim) and not after.claim:
        # An external worker writes its own claim, so its start is counted with its end.
        first = claim.runner is RunnerName.EXTERNAL and claim.started_at == before.started_at
        drift = (
            drift_of(task, before.scheduled_at, claim.started_at) if first and before.scheduled_at else None
        )
        if drift is not None:
            yield AttemptStarted(claim.task_type, drift.total_seconds())
        yield _attempt_ended(before, claim, after, runs[-1] if runs else None, now)
    for run in runs:
        yield RunEnded(task.spec.task_type or "", run.outcome)


def _same(run: RunRecord, other: RunRecord) -> bool:
    return (run.run_id, run.finished_at) == (other.run_id, other.finished_at)


def _waits_only_for_room(task: Task, after: TaskStatus) -> bool:
    """A Task that was held back, or is started again, keeps its early place in line without being late."""
    before = task.status
    if before.phase in (Phase.BLOCKED, Phase.SUSPENDED):
        return False
    if before.started_at is None or before.run_id != after.run_id:
        return not waits_for_others(task)
    return bool(before.retry or (before.plan and not before.lost_workers))


def _attempt_ended(
    before: TaskStatus, claim: Claim, after: TaskStatus, run: RunRecord | None, now: datetime
) -> AttemptEnded:
    stage_passed = before.plan and after.plan and after.plan.current > before.plan.current
    if (run or after).attempts <= before.attempts:
        outcome = AttemptOutcomeLabel.INTERRUPTED
    elif stage_passed or (run and run.outcome is Phase.SUCCEEDED):
        outcome = AttemptOutcomeLabel.SUCCEEDED
    else:
        outcome = AttemptOutcomeLabel.FAILED
    return AttemptEnded(claim.task_type, outcome, _seconds(claim.running_since or claim.started_at, now))


def _seconds(start: datetime, end: datetime) -> float:
    return max((end - start).total_seconds(), 0)
