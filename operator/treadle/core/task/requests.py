"""What people and other Tasks ask of a Task: resume, reset, run now."""

from treadle.api.base import copy_with
from treadle.api.fields import RunnerName
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Cause, Phase, TaskStatus
from treadle.core.schedules import recurrence, windows
from treadle.core.status import runs
from treadle.core.task import outcomes
from treadle.core.task.decision import Event, Snapshot

_RESTORED = Cause(
    reason=Reason.RESTORED, message="Restored from a backup without its status, so it may have run already."
)
_TRIGGERS_REMEMBERED = 8


def apply_requests(snapshot: Snapshot, status: TaskStatus) -> tuple[TaskStatus, tuple[Event, ...]]:
    task, events = snapshot.task, []
    cancelled = task.spec.cancel or runs.is_permanently_cancelled(status)
    if task.resume_request not in (None, status.last_resume):
        status = copy_with(status, hold=None, last_resume=task.resume_request)
    if task.reset_request not in (None, status.last_reset):
        status = copy_with(status, last_reset=task.reset_request)
        if not (cancelled or runs.has_default_status(task)):
            status = _reset(snapshot, status)
            events.append(
                Event(Reason.RESET, "Attempts, result and state are back at the start.", warning=False)
            )
    if task.run_now_request not in (None, status.last_run_now):
        # In a restored Task the request is an old one.
        asked = not (task.restored and runs.has_default_status(task))
        status = copy_with(status, last_run_now=task.run_now_request, run_requested=asked or None)
        if asked and status.retry:
            # It is between attempts, so running now means the next one.
            status = copy_with(status, retry=None, on_request=True, run_requested=None)
    if status.run_requested and (cancelled or windows.is_closed(task, snapshot.now)):
        why = "it is cancelled" if cancelled else "its startBy or finishBy has passed"
        status = copy_with(status, run_requested=None)
        events.append(Event(Reason.NOT_RUN, f"It was asked to run, but {why}."))
    if _may_have_run_before(task):
        status = copy_with(status, hold=_RESTORED)
    return status, tuple(events)


def request_triggered_run(target: Task, by_run: str) -> TaskStatus | None:
    """The target's status with a run asked for, or None if it is to be left alone."""
    status = target.status
    between_runs = status.phase is Phase.SCHEDULED and status.retry is None
    # One that no operator has seen yet is `Pending` by default, though it may be waiting for just this.
    unplaced = runs.has_default_status(target) and target.spec.schedule is not None
    idle = between_runs or unplaced or status.phase in (Phase.SUCCEEDED, Phase.FAILED)
    if not idle or target.spec.suspend or status.run_requested or by_run in (status.triggered_by or ()):
        return None
    return copy_with(
        status, run_requested=True, triggered_by=(by_run, *(status.triggered_by or ()))[:_TRIGGERS_REMEMBERED]
    )


def _reset(snapshot: Snapshot, status: TaskStatus) -> TaskStatus:
    """A recurring Task keeps its place in the spec's schedule, so that a reset is no cause of a run."""
    claim, revoked = status.claim, status.revoked
    if claim and outcomes.needs_revoked_claim(status, claim):
        pooled = claim.runner is RunnerName.POOL
        revoked = copy_with(claim, deadline=snapshot.now + 2 * outcomes.TIME_TO_STOP) if pooled else claim
    if status.not_before:
        status = recurrence.resume_schedule(snapshot.task, status, snapshot.now)
    status = recurrence.skip_due_slots(snapshot.task, status, snapshot.now)
    place = status.schedule
    return copy_with(
        runs.begin_next_run(snapshot.task, status),
        result=None,
        error=None,
        exit_code=None,
        progress=None,
        stages=None,
        items=None,
        state=None,
        state_version=None,
        skipped_slots=None,
        hold=None,
        not_before=None,
        run_requested=None,
        # A digest that no spec has makes the result's schedule give way, as it does to an edit.
        schedule=copy_with(place, spec_digest="") if place and place.from_result else place,
        scheduled_at=None if snapshot.task.spec.schedule else snapshot.now,
        revoked=revoked,
    )


def _may_have_run_before(task: Task) -> bool:
    not_yet_due = task.spec.run_at is not None and task.spec.run_at > task.metadata.creation_timestamp
    return task.restored and runs.has_default_status(task) and not (not_yet_due or task.spec.schedule)
