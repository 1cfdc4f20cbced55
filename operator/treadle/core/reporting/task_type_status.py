"""What a TaskType's status should say."""

from collections.abc import Mapping
from datetime import datetime

from treadle.api.base import copy_with
from treadle.api.durations import format_duration
from treadle.api.reasons import Reason
from treadle.api.settings import Settings
from treadle.api.task_status import Cause
from treadle.api.task_type import TaskTypeStatus, WaitingStatus
from treadle.core.queues.dispatch import LimitReached
from treadle.core.queues.worker_pools import PoolStatus
from treadle.core.status.conditions import ConditionStatus, update_conditions
from treadle.core.task_types.policy import ValidatedTaskType, capacity_of


def explain_limit(limit: LimitReached, task_type: ValidatedTaskType, settings: Settings) -> Cause:
    spec, name = task_type.source.spec, task_type.source.metadata.name
    if limit is LimitReached.CONCURRENCY:
        message = f"TaskType {name} is at its maxConcurrency of {spec.max_concurrency}."
    elif limit is LimitReached.RATE and spec.rate_limit:
        rate = f"{spec.rate_limit.runs} per {format_duration(spec.rate_limit.per)}"
        message = f"TaskType {name} is at its rateLimit of {rate}."
    elif limit is LimitReached.WORKERS:
        message = f"The workers of TaskType {name} are starting, or all busy at the pool's maxWorkers."
    else:
        message = (
            f"Queue {task_type.queue.name} has no room within its capacity of "
            f"{capacity_of(task_type.queue, settings)}, which the Helm value queues.capacity sets."
        )
    return Cause(reason=limit.value, message=message)


def build_task_type_status(
    task_type: ValidatedTaskType,
    counts: Mapping[str, int],
    limited_by: Cause | None,
    pool: PoolStatus,
    pause: Cause | None,
    now: datetime,
) -> TaskTypeStatus:
    source = task_type.source
    truths: dict[str, ConditionStatus] = {"Ready": "True"}
    if task_type.fault:
        truths, cause = (
            {"Ready": "False", "Stalled": "True"},
            Cause(reason=Reason.INVALID_SPEC, message=task_type.fault),
        )
    elif pool.problem:
        truths, cause = {"Ready": "False"}, pool.problem
    elif pause:
        cause = pause
    elif source.spec.suspend:
        # Still Ready: it is in the state that its spec asks for, and `helm --wait` must not hang on it.
        cause = Cause(reason=Reason.SUSPENDED, message="spec.suspend is set, so no more of its Tasks start.")
    else:
        cause = Cause(reason=Reason.VALID, message="Tasks of this type can start.")
    return copy_with(
        source.status,
        observed_generation=source.metadata.generation,
        conditions=update_conditions(
            source.status.conditions, truths, cause, source.metadata.generation, now
        ),
        tasks=dict(counts),
        workers=pool.workers,
        waiting=WaitingStatus(reason=limited_by.reason, message=limited_by.message) if limited_by else None,
    )
