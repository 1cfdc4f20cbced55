"""Conditions by the kstatus rules, which Helm, Flux and `kubectl wait` follow."""

from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from treadle.api.base import Condition
from treadle.api.task import Task
from treadle.api.task_status import Cause, Phase, TaskStatus
from treadle.core.status.runs import is_recurring

ConditionStatus = Literal["True", "False", "Unknown"]


def task_conditions(task: Task, status: TaskStatus, now: datetime) -> tuple[Condition, ...]:
    truths: dict[str, ConditionStatus]
    if status.phase is Phase.SUCCEEDED:
        truths = {"Ready": "True", "Succeeded": "True"}
    elif status.phase.finished:
        truths = {"Ready": "False", "Succeeded": "False", "Stalled": "True"}
    elif is_recurring(task, status):
        # It is never done, so being on its schedule is all that anyone can wait for.
        last = status.history[0].outcome if status.history else None
        succeeded: ConditionStatus = (
            "Unknown" if last is None else "True" if last is Phase.SUCCEEDED else "False"
        )
        truths = {"Ready": "False" if status.phase is Phase.BLOCKED else "True", "Succeeded": succeeded}
    else:
        truths = {"Ready": "False", "Succeeded": "Unknown"}
    cause = Cause(reason=status.reason, message=status.message)
    return update_conditions(status.conditions, truths, cause, status.observed_generation, now)


def update_conditions(
    previous: Iterable[Condition],
    truths: dict[str, ConditionStatus],
    cause: Cause,
    generation: int,
    now: datetime,
) -> tuple[Condition, ...]:
    """The conditions for `truths`. One that held before keeps its time, so that nothing looks changed."""
    since = {(condition.type, condition.status): condition.last_transition_time for condition in previous}
    return tuple(
        Condition(
            type=kind,
            status=truth,
            reason=cause.reason,
            # Tools show the message of these two; on the others it would only be a third copy.
            message=cause.message if kind in ("Ready", "Stalled") else "",
            last_transition_time=since.get((kind, truth), now.replace(microsecond=0)),
            observed_generation=generation,
        )
        for kind, truth in truths.items()
    )
