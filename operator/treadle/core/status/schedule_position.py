"""The status transitions of a recurring Task's schedule. `schedules.recurrence` chooses the slots."""

from datetime import datetime

from treadle.api.base import copy_with
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause, Phase, SchedulePosition, TaskStatus
from treadle.core.status import runs


def set_schedule_position(status: TaskStatus, position: SchedulePosition | None) -> TaskStatus:
    return copy_with(status, schedule=position)


def set_next_slot(status: TaskStatus, slot: datetime | None, skipped: int = 0) -> TaskStatus:
    """Moves the schedule to `slot`, and adds `skipped` to the count of slots that had no run."""
    assert status.schedule
    skipped_slots = (status.skipped_slots or 0) + skipped or None
    return copy_with(status, schedule=copy_with(status.schedule, next_slot=slot), skipped_slots=skipped_slots)


def assign_slot_to_run(status: TaskStatus, slot: datetime) -> TaskStatus:
    return copy_with(status, scheduled_at=slot)


def return_slot_to_schedule(status: TaskStatus) -> TaskStatus:
    """Makes the current run's slot the next slot again, and discards what was computed for that run."""
    return copy_with(set_next_slot(status, status.scheduled_at), scheduled_at=None, plan=None, inputs=None)


def discard_result_run_at(status: TaskStatus) -> TaskStatus:
    """Discards the time that the last result set for the next run."""
    return copy_with(status, not_before=None, scheduled_at=None)


def end_schedule(status: TaskStatus, now: datetime) -> TaskStatus:
    """Finishes the Task with the outcome of its last run, or as failed if it never ran."""
    message = "The schedule has no more slots, or none before spec.startBy or spec.finishBy."
    status = copy_with(status, offer=None, hold=None, not_before=None, closed=True, finished_at=now)
    if status.history:
        last_run = status.history[0]
        phase, status = (
            last_run.outcome,
            copy_with(status, run_id=last_run.run_id, attempts=last_run.attempts),
        )
    else:
        phase, message = Phase.FAILED, f"The Task never ran. {message}"
    return runs.set_phase(status, phase, Cause(reason=Reason.SCHEDULE_ENDED, message=message))
