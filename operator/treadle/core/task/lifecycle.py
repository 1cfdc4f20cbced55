"""The one decision about a Task: given all that is known, its next status and what to do.

A decision runs to its end, so one write can finish a run and begin the next, and no reader
sees the step between.
"""

from dataclasses import replace

from treadle.api.base import copy_with
from treadle.api.reasons import Reason
from treadle.api.task import Rerun
from treadle.api.task_status import QUEUED, Cause, RunRecord, TaskStatus
from treadle.core.expressions.budget import NeedsBackgroundEvaluationError
from treadle.core.schedules import recurrence, windows
from treadle.core.status import runs
from treadle.core.status.conditions import task_conditions
from treadle.core.task import outcomes
from treadle.core.task.decision import Action, Decision, Event, Snapshot
from treadle.core.task.outcomes import AttemptOutcome
from treadle.core.task.requests import apply_requests
from treadle.core.task.running import needs_rate_count, reconcile_running
from treadle.core.task.waiting import end_of_schedule, reconcile_waiting

_CANCELLED = Cause(reason=Reason.CANCELLED, message="Cancelled by spec.cancel. It will not run again.")
_TOO_LARGE = Cause(
    reason=Reason.TOO_LARGE,
    message="With its status it is more than the API server stores. Make its params or results smaller.",
)


def decide(snapshot: Snapshot) -> Decision:
    try:
        return _decide(snapshot)
    except NeedsBackgroundEvaluationError:
        return Decision(snapshot.task.status, Action.EVALUATE_IN_BACKGROUND)


def fail_as_too_large(snapshot: Snapshot) -> Decision:
    """For a Task whose next status the API server has refused to store."""
    status = snapshot.task.status
    status = copy_with(
        status, stages=None, plan=None, run_id=status.run_id or runs.next_run_id(snapshot.task, status)
    )
    ending = outcomes.fail_without_retry(snapshot, status, _TOO_LARGE, for_good=True)
    return _finalise(snapshot, _finished(snapshot, ending.status), _notices(ending))


def _decide(snapshot: Snapshot) -> Decision:
    before = status = snapshot.task.status
    if status.run_id is None:
        status = copy_with(status, run_id=runs.next_run_id(snapshot.task, status))
    if status.revoked and status.revoked.deadline <= snapshot.now:
        status = copy_with(status, revoked=None)
    status, events = apply_requests(snapshot, status)

    if status.claim:
        step = reconcile_running(snapshot, status, status.claim)
        if isinstance(step, Decision):
            return _finalise(snapshot, step, events)
        status, events = step.status, (*events, *_notices(step))
    if before.claim_or_offer and not status.claim_or_offer:
        # Its room is not free yet, and its work may not have stopped; the next decision will know.
        after = _unclaimed(replace(snapshot, assignment=None), status)
        owes = before.claim is not None and needs_rate_count(snapshot, before.claim)
        return _finalise(snapshot, replace(after, entry=None, count_against_rate_limit=owes), events)
    return _finalise(snapshot, _unclaimed(snapshot, status), events)


def _unclaimed(snapshot: Snapshot, status: TaskStatus) -> Decision:
    task = snapshot.task
    if status.phase.finished:
        if not _goes_on(snapshot, status):
            return _finished(snapshot, status)
        status = runs.begin_next_run(task, status)
        status = copy_with(
            status,
            scheduled_at=status.not_before or (None if runs.is_recurring(task, status) else snapshot.now),
        )
    if task.spec.cancel:
        return _finished(snapshot, runs.cancel_run(task, status, _CANCELLED, snapshot.now))
    if not windows.is_closed(task, snapshot.now, status):
        step = reconcile_waiting(
            replace(snapshot, assignment=None) if status.pending_triggers else snapshot, status
        )
    elif runs.is_recurring(task, status) and status.started_at is None:
        step = Decision(end_of_schedule(snapshot, copy_with(status, plan=None, inputs=None)))
    else:
        step = outcomes.fail_at_deadline(snapshot, status)

    if isinstance(step, AttemptOutcome):
        return _after_ending(snapshot, step)
    if step.status.phase.finished:
        return _finished(snapshot, step.status)
    if status.pending_triggers:
        return Decision(step.status, Action.TRIGGER)
    return step.requeue_by(windows.closes_at(task, step.status))


def _after_ending(snapshot: Snapshot, ending: AttemptOutcome) -> Decision:
    """A stage or the whole run has ended with no attempt."""
    status = ending.status
    if not status.phase.finished:
        after = _unclaimed(snapshot, status)
    elif snapshot.between_runs:
        after = _finished(snapshot, status)
    else:
        begun = copy_with(
            status,
            work_hash=status.work_hash or snapshot.task.work_hash,
            observed_generation=snapshot.task.metadata.generation,
        )
        after = _unclaimed(replace(snapshot, between_runs=True, assignment=None), begun)
    return replace(after, events=_notices(ending) + after.events)


def _notices(ending: AttemptOutcome) -> tuple[Event, ...]:
    return (ending.event,) if ending.event else ()


def _goes_on(snapshot: Snapshot, status: TaskStatus) -> bool:
    """Whether another run follows the one that has finished."""
    task = snapshot.task
    recurring = runs.is_recurring(task, status)
    if runs.is_permanently_cancelled(status):
        return False
    if not status.delete_requested and (
        status.not_before or status.hold or (recurring and not status.closed)
    ):
        return True
    if task.spec.cancel:
        return False
    changed = status.work_hash not in (None, task.work_hash)
    if status.delete_requested:
        return changed and not recurring and task.spec.rerun is Rerun.ON_CHANGE
    if status.run_requested or _has_time_again(snapshot, status):
        return True
    if recurring:
        rescheduled = status.schedule is None or recurrence.is_schedule_edited(task, status)
        edited = status.observed_generation != task.metadata.generation
        return edited and (rescheduled or (changed and status.reason != Reason.SCHEDULE_ENDED))
    return changed and task.spec.rerun is Rerun.ON_CHANGE


def _has_time_again(snapshot: Snapshot, status: TaskStatus) -> bool:
    """A window that closed on a Task has been moved. A one-shot that did start is finished all the same."""
    task = snapshot.task
    closed_on = status.reason in (Reason.START_BY_PASSED, Reason.FINISH_BY_PASSED, Reason.SCHEDULE_ENDED)
    edited = status.observed_generation != task.metadata.generation
    unspent = runs.is_recurring(task, status) or not (
        status.started_at or status.reason == Reason.SCHEDULE_ENDED
    )
    return closed_on and edited and unspent and not windows.is_closed(task, snapshot.now)


def _finished(snapshot: Snapshot, status: TaskStatus) -> Decision:
    # A change that caused no run must not cause one later, when `rerun` or `cancel` is edited.
    status = mark_unreported_runs(snapshot, copy_with(status, work_hash=snapshot.task.work_hash))
    if status.pending_triggers:
        return Decision(status, Action.TRIGGER)
    if snapshot.relations.awaited or any(run.unreported for run in status.history or ()):
        return Decision(status)
    if status.delete_requested:
        return Decision(status, Action.DELETE)
    ttl = snapshot.task.spec.ttl_after_finished
    if ttl is None or status.finished_at is None:
        return Decision(status)
    if snapshot.now < status.finished_at + ttl:
        return Decision(status, requeue_at=status.finished_at + ttl)
    return Decision(status, Action.DELETE)


def _finalise(snapshot: Snapshot, decision: Decision, events: tuple[Event, ...]) -> Decision:
    task, status = snapshot.task, mark_unreported_runs(snapshot, decision.status)
    requests = status.last_resume or status.last_reset or status.last_run_now
    to_remember = requests or status.schedule or status.plan or status.history or snapshot.in_background
    if runs.has_default_status(task) and status.reason == QUEUED.reason and not to_remember:
        return replace(decision, status=task.status)
    status = copy_with(status, observed_generation=task.metadata.generation)
    status = copy_with(status, conditions=task_conditions(task, status, snapshot.now))
    return replace(decision, status=status, events=events + decision.events)


def mark_unreported_runs(snapshot: Snapshot, status: TaskStatus) -> TaskStatus:
    """A run is marked in the write that finishes it, so a dead replica leaves it for the next to send."""
    webhook, stored = snapshot.settings.run_webhook, snapshot.task.status.history or ()
    if not (status.history and (webhook.url or any(run.unreported for run in stored))):
        return status
    wanted = bool(webhook.url) and webhook.selector.matches(snapshot.task.labels)
    known = {run.run_id for run in stored}

    def noted(run: RunRecord) -> RunRecord:
        owed = wanted and (run.unreported or run.run_id not in known) and run.run_id not in snapshot.reported
        return copy_with(run, unreported=True if owed else None)

    return copy_with(status, history=tuple(map(noted, status.history)))
