"""The three changes that an external worker makes to a Task's status: claim, extend and return.

The client library calls these functions in the worker's process. The operator makes the offer in `claims`,
and monitors the claim in `running`.
"""

from datetime import datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.task import Task
from treadle.api.task_status import Claim, ExternalReport, Progress, TaskStatus
from treadle.core.status import attempts
from treadle.core.status.conditions import refresh_task_conditions


def is_offered(task: Task) -> bool:
    """An offer that was made for an older spec or before a reset does not count, as it will be withdrawn."""
    up_to_date = task.status.observed_generation == task.metadata.generation
    up_to_date = up_to_date and task.reset_request in (None, task.status.last_reset)
    return task.status.offer is not None and up_to_date and task.metadata.deletion_timestamp is None


def offer_sort_key(task: Task) -> tuple[int, datetime | None, int]:
    """Sorts offers by priority, and then by how long they have been due."""
    assert task.status.offer
    return -task.status.offer.priority, task.status.run_at, int(task.metadata.resource_version)


def claim_offer(task: Task, worker: str, token: str, duration: timedelta, now: datetime) -> TaskStatus:
    offer = task.status.offer
    assert offer
    start = max(now, offer.offered_at)
    claim = attempts.build_claim(offer, worker, token, start, deadline=start + min(duration, offer.timeout))
    return refresh_task_conditions(task, attempts.record_claim(task, task.status, claim), start)


def find_claim_by_token(task: Task, token: str) -> Claim | None:
    """Returns the claim that the holder of `token` may still extend or return."""
    claim = None if task.metadata.deletion_timestamp else task.status.claim
    return claim if claim and claim.token == token and claim.returned is None else None


def extend_claim(
    status: TaskStatus, claim: Claim, now: datetime, duration: timedelta, progress: Progress | None
) -> TaskStatus:
    """Moves the claim's deadline, but never past the attempt's timeout."""
    extended = copy_with(claim, deadline=min(now + duration, claim.started_at + claim.timeout))
    return attempts.record_progress(attempts.update_claim(status, extended), progress, now)


def return_claim(
    status: TaskStatus, claim: Claim, outcome: ExternalReport, progress: Progress | None
) -> TaskStatus:
    """Stores the worker's outcome. The operator then decides what follows, as it does for every runner."""
    return attempts.record_returned_claim(status, copy_with(claim, returned=outcome), progress)
