"""A Task with no claim and an unfinished run: say what it waits for, or admit it."""

from dataclasses import replace
from datetime import datetime

from treadle.api.base import copy_with
from treadle.api.limits import truncate
from treadle.api.names import RESUME_ANNOTATION, RUN_NOW_ANNOTATION
from treadle.api.reasons import Reason
from treadle.api.task_status import QUEUED, Cause, Offer, PendingRetry, Phase, TaskStatus
from treadle.core.dependencies.relations import failed_dependency_cause, unmet_dependency_cause
from treadle.core.schedules import recurrence, windows
from treadle.core.schedules.slots import ScheduleError
from treadle.core.status import stage_plan
from treadle.core.status.messages import as_sentence, format_time
from treadle.core.status.runs import cancel_run, due_time, is_recurring, set_phase
from treadle.core.task.claims import enqueue_or_claim, is_offer_valid, offer_stale_at, why_type_cannot_run
from treadle.core.task.decision import Decision, Event, Snapshot
from treadle.core.task.outcomes import AttemptOutcome
from treadle.core.task_types.policy import check_task_spec
from treadle.core.task_types.state_migration import StateError

_SUSPENDED = Cause(reason=Reason.SUSPENDED, message="spec.suspend is set. Clear it to resume.")


def reconcile_waiting(snapshot: Snapshot, status: TaskStatus) -> Decision | AttemptOutcome:
    if status.offer:
        return _on_offer(snapshot, status, status.offer)
    if held := _held(snapshot, status):
        return _hindered(snapshot, status, *held)
    if status.started_at is None and (doom := failed_dependency_cause(snapshot.relations)):
        doomed = copy_with(
            cancel_run(snapshot.task, status, doom, snapshot.now), closed=True, run_requested=None
        )
        return AttemptOutcome(doomed, Event(doom.reason, doom.message))
    if recurrence.is_schedule_edited(snapshot.task, status) or snapshot.task.status.phase is Phase.SUSPENDED:
        status = recurrence.release_slot(status)
    status = stage_plan.apply_spec_edits(snapshot.task, status)
    snapshot = snapshot.with_type_of(status)
    # A stage's type is looked at when its turn comes.
    if (
        status.plan is None
        and snapshot.task.spec.task_type
        and (obstacle := why_type_cannot_run(snapshot, status))
    ):
        return _hindered(snapshot, status, *obstacle)
    try:
        return _when_due(snapshot, status)
    except ScheduleError as error:
        cause = Cause(reason=Reason.INVALID_SCHEDULE, message=f"spec.{error}")
    except StateError as error:
        cause = Cause(reason=Reason.INVALID_STATE, message=truncate(str(error)))
    return _hindered(snapshot, status, Phase.BLOCKED, cause)


def _hindered(snapshot: Snapshot, status: TaskStatus, phase: Phase, cause: Cause) -> Decision:
    if snapshot.task.status.phase is Phase.SUSPENDED and phase is not Phase.SUSPENDED:
        # After this nothing would show that the slots so far were those of a pause.
        status = recurrence.skip_due_slots(snapshot.task, status, snapshot.now)
    return Decision(copy_with(set_phase(status, phase, cause), run_at=None))


def _on_offer(snapshot: Snapshot, status: TaskStatus, offer: Offer) -> Decision | AttemptOutcome:
    if is_offer_valid(snapshot, offer):
        stale_at = offer_stale_at(offer)
        status = status if status.started_at else copy_with(status, run_requested=None)
        return Decision(status, requeue_at=stale_at if snapshot.now < stale_at else None)
    # It joins the line again once this is stored, and its room is free.
    step = reconcile_waiting(replace(snapshot, assignment=None), copy_with(status, offer=None))
    return replace(step, entry=None) if isinstance(step, Decision) else step


def end_of_schedule(snapshot: Snapshot, status: TaskStatus) -> TaskStatus:
    """The Task finishes as its last run did."""
    cause = Cause(
        reason=Reason.SCHEDULE_ENDED,
        message="No slot is left in its schedule, or before its startBy or finishBy.",
    )
    ended = copy_with(
        status, offer=None, hold=None, not_before=None, run_at=None, closed=True, finished_at=snapshot.now
    )
    if not status.history:
        return set_phase(ended, Phase.FAILED, copy_with(cause, message=f"It never ran. {cause.message}"))
    last = status.history[0]
    return copy_with(set_phase(ended, last.outcome, cause), run_id=last.run_id, attempts=last.attempts)


def _when_due(snapshot: Snapshot, status: TaskStatus) -> Decision | AttemptOutcome:
    task = snapshot.task
    if snapshot.task_type:
        # State that cannot be used should show now, not at the next slot.
        snapshot.task_type.states.for_next_attempt(task, status, in_background=snapshot.in_background)
    recurring = is_recurring(task, status)
    status = _as_requested(snapshot, recurrence.sync_schedule(task, status, snapshot.now))
    if status.retry and status.retry.revision not in (None, snapshot.revision):
        status = copy_with(status, retry=None, failed_starts=None)

    if recurring and status.scheduled_at is None:
        if idle := _between_slots(snapshot, status):
            return idle
        due = recurrence.due_at(task, status) if status.schedule else due_time(task, status)
    elif early := _not_yet(snapshot, status):
        return early
    else:
        due = max(due_time(task, status), status.retry.at) if status.retry else due_time(task, status)
    status = copy_with(status, run_at=due)
    return _at_the_gate(snapshot, status, due)


def _as_requested(snapshot: Snapshot, status: TaskStatus) -> TaskStatus:
    """A request ends any wait. A run that is due is the answer to it; one that has started is not."""
    if not status.run_requested or status.started_at:
        return status
    place = status.schedule
    slot_is_due = place and place.next_slot and recurrence.due_at(snapshot.task, status) <= snapshot.now
    if slot_is_due and status.scheduled_at is None:
        return copy_with(
            recurrence.take_due_slot(snapshot.task, status, snapshot.now), run_requested=None, on_request=True
        )
    if status.not_before:
        status = recurrence.resume_schedule(snapshot.task, status, snapshot.now)
    due = status.scheduled_at or (snapshot.now if place else due_time(snapshot.task, status))
    return copy_with(
        status,
        run_requested=None,
        on_request=True,
        retry=None,
        not_before=None,
        scheduled_at=min(due, snapshot.now),
    )


def _between_slots(snapshot: Snapshot, status: TaskStatus) -> Decision | None:
    task, schedule = snapshot.task, recurrence.schedule_of(snapshot.task, status)
    if status.schedule is None:
        # The schedule has been removed. That is no reason to run, unless the Task never has.
        return Decision(end_of_schedule(snapshot, status)) if status.history else _not_yet(snapshot, status)
    if schedule and schedule.on_demand:
        message = f"Runs when triggered, or when the annotation {RUN_NOW_ANNOTATION} gets a new value."
        cause = Cause(reason=Reason.ON_DEMAND, message=message + _how_it_went(status))
        return Decision(copy_with(set_phase(status, Phase.SCHEDULED, cause), run_at=None))
    if status.schedule.next_slot is None or windows.is_closed(task, due := recurrence.due_at(task, status)):
        return Decision(end_of_schedule(snapshot, status))
    if due <= snapshot.now:
        # If the slot after this cannot be found, that must show before any room is made.
        recurrence.take_due_slot(task, status, snapshot.now)
        return None
    cause = Cause(
        reason=Reason.WAITING_FOR_SLOT, message=f"Next run at {format_time(due)}.{_how_it_went(status)}"
    )
    return Decision(copy_with(set_phase(status, Phase.SCHEDULED, cause), run_at=due), requeue_at=due)


def _how_it_went(status: TaskStatus) -> str:
    last = status.history[0] if status.history else None
    return (
        f" The last run failed: {as_sentence(last.error or 'see its Events')}"
        if last and last.outcome is Phase.FAILED
        else ""
    )


def _not_yet(snapshot: Snapshot, status: TaskStatus) -> Decision | None:
    retry, stated = status.retry, None if status.on_request else snapshot.task.spec.run_at
    run_at = max((time for time in (stated, status.not_before) if time), default=None)
    if run_at and run_at > snapshot.now and not (retry and retry.at > run_at):
        asker = "spec.runAt" if run_at == stated else "the last run's result"
        cause = Cause(reason=Reason.WAITING_FOR_RUN_AT, message=f"Due at {format_time(run_at)}, by {asker}.")
        return Decision(
            copy_with(set_phase(status, Phase.SCHEDULED, cause), run_at=run_at), requeue_at=run_at
        )
    if retry and retry.at > snapshot.now:
        return Decision(_backing_off(status, retry), requeue_at=retry.at)
    return None


def _held(snapshot: Snapshot, status: TaskStatus) -> tuple[Phase, Cause] | None:
    if snapshot.task.spec.suspend:
        return Phase.SUSPENDED, _SUSPENDED
    if status.hold:
        how = f"To run it, set the annotation {RESUME_ANNOTATION} to a new value."
        return Phase.SUSPENDED, copy_with(status.hold, message=f"{status.hold.message} {how}")
    cause = check_task_spec(snapshot.task, snapshot.settings)
    return (Phase.BLOCKED, cause) if cause else None


def _backing_off(status: TaskStatus, retry: PendingRetry) -> TaskStatus:
    what = f"{as_sentence(retry.cause.message)} Trying again at {format_time(retry.at)}"
    if retry.revision is None:
        cause = Cause(reason=Reason.RETRYING, message=f"{what}.")
    else:
        cause = copy_with(retry.cause, message=f"{what}, or as soon as it or its TaskType changes.")
    return copy_with(
        set_phase(status, Phase.BLOCKED if retry.refused else Phase.SCHEDULED, cause), run_at=retry.at
    )


def _at_the_gate(snapshot: Snapshot, status: TaskStatus, due: datetime) -> Decision | AttemptOutcome:
    """Dependencies count until the run starts, so they are looked at each time until then."""
    task = snapshot.task
    if status.started_at is None and (task.spec.depends_on or task.spec.batch or status.dependencies):
        stale = copy_with(
            status, dependencies=None, inputs=None, plan=None, stages=None if status.plan else status.stages
        )
        if cause := unmet_dependency_cause(task, snapshot.relations):
            return Decision(copy_with(set_phase(stale, Phase.BLOCKED, cause), run_at=None))
        ungathered = task.spec.depends_on and status.dependencies is None
        if ungathered or status.observed_generation != task.metadata.generation:
            status = copy_with(
                stale, dependencies=snapshot.relations.gather() if task.spec.depends_on else None
            )
    if snapshot.between_runs:
        return Decision(set_phase(status, Phase.PENDING, QUEUED))
    return enqueue_or_claim(snapshot, status, due)
