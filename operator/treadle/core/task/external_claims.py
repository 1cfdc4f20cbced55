"""An external worker's three changes to a Task's status: owning it, extending that, and returning it."""

from datetime import datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.task import Task
from treadle.api.task_status import AttemptSettings, Claim, ExternalReport, Progress, TaskStatus
from treadle.core.status.conditions import task_conditions
from treadle.core.status.runs import record_claim, record_progress, running_cause


def is_offered(task: Task) -> bool:
    """An offer made for an older spec, or before a reset, is about to be withdrawn."""
    current = task.status.observed_generation == task.metadata.generation
    current = current and task.reset_request in (None, task.status.last_reset)
    return task.status.offer is not None and current and task.metadata.deletion_timestamp is None


def claim_for_token(task: Task, token: str) -> Claim | None:
    """The claim that the holder of `token` may still extend or return."""
    claim = None if task.metadata.deletion_timestamp else task.status.claim
    return claim if claim and claim.token == token and claim.returned is None else None


def offer_sort_key(task: Task) -> tuple[int, datetime | None, int]:
    offer = task.status.offer
    assert offer
    return -offer.priority, task.status.run_at, int(task.metadata.resource_version)


def claim_offer(task: Task, worker: str, token: str, duration: timedelta, now: datetime) -> TaskStatus:
    offer = task.status.offer
    assert offer
    start = max(now, offer.offered_at)
    claim = Claim(
        **{field: getattr(offer, field) for field in AttemptSettings.model_fields},
        owner=worker,
        token=token,
        started_at=start,
        deadline=start + min(duration, offer.timeout),
    )
    status = record_claim(task, task.status, claim, running_cause(task.status, claim))
    return copy_with(status, conditions=task_conditions(task, status, start))


def extend_claim(
    status: TaskStatus, claim: Claim, now: datetime, duration: timedelta, progress: Progress | None
) -> TaskStatus:
    """No extension goes past the type's timeout."""
    deadline = min(now + duration, claim.started_at + claim.timeout)
    return record_progress(copy_with(status, claim=copy_with(claim, deadline=deadline)), progress, now)


def return_claim(
    status: TaskStatus, claim: Claim, outcome: ExternalReport, progress: Progress | None
) -> TaskStatus:
    """The operator works out what follows, as it does for every runner."""
    return copy_with(status, claim=copy_with(claim, returned=outcome), progress=progress or status.progress)
