"""A recurring Task between runs: where it stands in its schedule, and what becomes of slots that it missed.

`status.schedule.nextSlot` is the first slot that is neither run nor skipped. A run is open once it has a
`scheduledAt`, which it gets when the queue makes room, so slots that pass while it waits fold into it.
"""

from contextlib import suppress
from datetime import UTC, datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.names import short_hash
from treadle.api.schedule import Misfire, Schedule
from treadle.api.task import Task
from treadle.api.task_status import Phase, SchedulePosition, TaskStatus
from treadle.core.schedules.compiler import compile_schedule
from treadle.core.schedules.slots import TICK, NoFutureSlotError, ScheduleError, Slots, find_missed_slots
from treadle.core.status.runs import has_default_status

_TIMING = ("interval", "cron", "rrule", "on_demand", "time_zone", "on_clock_change")
_LONG_AGO = datetime(1970, 1, 2, tzinfo=UTC)
# No slot is ever seen at the very moment.
_LEAST_TOLERANCE = timedelta(seconds=1)


def schedule_of(task: Task, status: TaskStatus) -> Schedule | None:
    """A result's schedule stands until the spec's is edited."""
    place = status.schedule
    return (
        place.from_result if place and not is_schedule_edited(task, status) else None
    ) or task.spec.schedule


def is_schedule_edited(task: Task, status: TaskStatus) -> bool:
    return status.schedule is not None and status.schedule.spec_digest != _spec_digest(task)


def sync_schedule(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    """Follows the spec, and passes over the slots that are not to be run."""
    schedule = schedule_of(task, status)
    if schedule is None:
        return copy_with(status, schedule=None) if status.schedule else status
    # Nobody expects the slots of a pause to be made up when it ends.
    paused = task.status.phase is Phase.SUSPENDED or task.status.phase.finished
    if status.schedule is None or is_schedule_edited(task, status):
        if status.schedule and status.not_before:
            status = copy_with(status, not_before=None, scheduled_at=None)
        status = copy_with(status, schedule=_placed(task, status, schedule, now))
        paused = paused and task.spec.run_at is not None
    last_start = status.history[0].started_at if status.history and not status.scheduled_at else None
    if last_start and schedule.misfire is not Misfire.CATCH_UP:
        # An offer has its slot from when it is made, so those that pass while it stands fold in here.
        status = skip_due_slots(task, status, last_start)
    slot = status.schedule.next_slot if status.schedule else None
    if slot is None or due_at(task, status) > now:
        return status
    if paused:
        return skip_due_slots(task, status, now)
    if not _too_late(task, status, schedule, slot, now):
        return status
    owed = find_missed_slots(_slots(task, status), slot, now, keep=1)
    status = _moved(status, owed.oldest_kept, owed.passed_over)
    return (
        skip_due_slots(task, status, now)
        if _too_late(task, status, schedule, owed.oldest_kept, now)
        else status
    )


def resume_schedule(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    """The time that a result asked for is dropped, so the slots before it count again."""
    if status.schedule and not is_schedule_edited(task, status):
        with suppress(ScheduleError):
            return _moved(status, _slots(task, status).after(now), skipped=0)
    return status


def release_slot(status: TaskStatus) -> TaskStatus:
    """A run that was opened for an offer or for its expressions, and never started, is only a slot again."""
    if (
        not (status.schedule and status.scheduled_at)
        or status.started_at
        or status.on_request
        or status.not_before
    ):
        return status
    return copy_with(
        _moved(status, status.scheduled_at, skipped=0), scheduled_at=None, plan=None, inputs=None
    )


def skip_due_slots(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    """Skips every slot that is due."""
    slot = status.schedule.next_slot if status.schedule and not is_schedule_edited(task, status) else None
    if slot is None or slot > now:
        return status
    try:
        missed = find_missed_slots(_slots(task, status), slot, now, keep=1)
        # The latest may be only waiting out its jitter.
        latest_stays = _with_jitter(task, status, missed.oldest_kept) > now
        following = missed.oldest_kept if latest_stays else _slots(task, status).after(now)
    except ScheduleError:
        # It is shown when the next run is worked out, and must not keep an outcome from being recorded.
        return status
    return _moved(status, following, skipped=missed.passed_over + (not latest_stays))


def due_at(task: Task, status: TaskStatus) -> datetime:
    assert status.schedule
    assert status.schedule.next_slot
    return _with_jitter(task, status, status.schedule.next_slot)


def take_due_slot(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    """Opens a run for the slot that is due."""
    schedule, place = schedule_of(task, status), status.schedule
    if status.scheduled_at or not (schedule and place and place.next_slot):
        return status
    slots = _slots(task, status)
    keep = schedule.catch_up_limit if schedule.misfire is Misfire.CATCH_UP else 1
    owed = find_missed_slots(slots, place.next_slot, now, keep)
    if _with_jitter(task, status, owed.oldest_kept) > now:
        owed = find_missed_slots(slots, place.next_slot, owed.oldest_kept - TICK, keep)
    return copy_with(
        _moved(status, slots.after(owed.oldest_kept), owed.passed_over), scheduled_at=owed.oldest_kept
    )


def apply_result_schedule(
    task: Task, status: TaskStatus, schedule: Schedule | None, run_at: datetime | None, now: datetime
) -> TaskStatus:
    """Raises ScheduleError if the result's schedule is no good."""
    if schedule and schedule != schedule_of(task, status):
        anchor = (status.scheduled_at or now) if schedule.interval else now
        following = (slots := compile_schedule(schedule, _seed(task), anchor)).after(now)
        if following is None and not schedule.on_demand:
            raise _never(schedule, slots)
        place = SchedulePosition(
            spec_digest=_spec_digest(task), anchor=anchor, next_slot=following, from_result=schedule
        )
        status = copy_with(status, schedule=place)
    if run_at and status.schedule and not is_schedule_edited(task, status):
        return _moved(status, _slots(task, status).after(max(run_at, now)), skipped=0)
    return status


def _placed(task: Task, status: TaskStatus, schedule: Schedule, now: datetime) -> SchedulePosition:
    run_at, last_run = (
        task.spec.run_at,
        status.scheduled_at or (status.history[0].scheduled_at if status.history else None),
    )
    is_new = status.schedule is None and last_run is None
    if run_at:
        if schedule.rrule and run_at.microsecond:
            run_at = run_at.replace(microsecond=0) + timedelta(seconds=1)
        # A restored Task has had its past slots.
        anchor, since = run_at, (run_at - TICK if is_new and not task.restored else max(run_at - TICK, now))
    elif schedule.interval and last_run:
        anchor, since = last_run, now
    elif schedule.interval:
        # Its first run is at once, unless this is an edit of a schedule that had it wait.
        anchor, since = now, now - TICK if is_new else now
    else:
        anchor = task.metadata.creation_timestamp if has_default_status(task) else now
        # A rule with no start of its own starts with a run; a cron's slot in the second of creation is past.
        since = anchor.replace(microsecond=0) - TICK if schedule.rrule and is_new else anchor
    following = (slots := compile_schedule(schedule, _seed(task), anchor)).after(since)
    if following is None and not schedule.on_demand:
        raise _never(schedule, slots)
    return SchedulePosition(spec_digest=_spec_digest(task), anchor=anchor, next_slot=following)


def _too_late(task: Task, status: TaskStatus, schedule: Schedule, slot: datetime, now: datetime) -> bool:
    # One that was seen to be due in time, and then waited for capacity, is not missed.
    waiting = task.status.phase is Phase.PENDING and not has_default_status(task)
    if schedule.misfire is not Misfire.SKIP or status.scheduled_at or waiting:
        return False
    due, following = due_at(task, status), _slots(task, status).after(slot)
    tolerance = max(schedule.tolerance, _LEAST_TOLERANCE)
    overlapped = bool(status.history and status.history[0].finished_at > due)
    return overlapped or now - due > (min(tolerance, (following - slot) / 2) if following else tolerance)


def _with_jitter(task: Task, status: TaskStatus, slot: datetime) -> datetime:
    schedule = schedule_of(task, status)
    if not (schedule and schedule.jitter):
        return slot
    following = _slots(task, status).after(slot)
    span = min(schedule.jitter, following - slot) if following else schedule.jitter
    share = int(short_hash(task.metadata.uid, slot.isoformat(), length=4), 16) / 0x10000
    return slot + timedelta(milliseconds=span * share // timedelta(milliseconds=1))


def _moved(status: TaskStatus, slot: datetime | None, skipped: int) -> TaskStatus:
    assert status.schedule
    return copy_with(
        status,
        schedule=copy_with(status.schedule, next_slot=slot),
        skipped_slots=(status.skipped_slots or 0) + skipped or None,
    )


def _slots(task: Task, status: TaskStatus) -> Slots:
    schedule = schedule_of(task, status)
    assert schedule
    assert status.schedule
    return compile_schedule(schedule, _seed(task), status.schedule.anchor)


def _seed(task: Task) -> str:
    return f"{task.metadata.namespace}/{task.metadata.name}"


def _spec_digest(task: Task) -> str:
    """Of the fields that move slots. A new misfire policy or jitter keeps the Task's place."""
    schedule = task.spec.schedule
    return short_hash(*(str(getattr(schedule, field, "")) for field in _TIMING), str(task.spec.run_at))


def _never(schedule: Schedule, slots: Slots) -> NoFutureSlotError:
    return NoFutureSlotError(
        "cron" if schedule.cron else "rrule", has_fired=slots.after(_LONG_AGO) is not None
    )
