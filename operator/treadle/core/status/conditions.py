"""Builds status conditions by the kstatus rules, which Helm, Flux and `kubectl wait` rely on."""

from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from treadle.api.base import Condition, copy_with
from treadle.api.task import Task
from treadle.api.task_status import Cause, Phase, TaskStatus
from treadle.core.status.runs import is_recurring

ConditionStatus = Literal["True", "False", "Unknown"]


def refresh_task_conditions(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    """Makes the conditions agree with the phase, the reason and the message."""
    values: dict[str, ConditionStatus]
    if status.phase is Phase.SUCCEEDED:
        values = {"Ready": "True", "Succeeded": "True"}
    elif status.phase.finished:
        values = {"Ready": "False", "Succeeded": "False", "Stalled": "True"}
    elif is_recurring(task, status):
        # A recurring Task never finishes, so it counts as ready while it follows its schedule.
        values = {"Ready": "False" if status.phase is Phase.BLOCKED else "True", "Succeeded": "Unknown"}
        if status.history:
            values["Succeeded"] = "True" if status.history[0].outcome is Phase.SUCCEEDED else "False"
    else:
        values = {"Ready": "False", "Succeeded": "Unknown"}
    cause = Cause(reason=status.reason, message=status.message)
    conditions = update_conditions(status.conditions, values, cause, status.observed_generation, now)
    return copy_with(status, conditions=conditions)


def update_conditions(
    previous: Iterable[Condition],
    values: dict[str, ConditionStatus],
    cause: Cause,
    generation: int,
    now: datetime,
) -> tuple[Condition, ...]:
    """Returns one condition for each type in `values`.

    A condition whose value has not changed keeps its transition time, so that it causes no write.
    """
    since = {(condition.type, condition.status): condition.last_transition_time for condition in previous}
    return tuple(
        Condition(
            type=condition_type,
            status=value,
            reason=cause.reason,
            # Tools show the message of these two. On the others it would only make the object larger.
            message=cause.message if condition_type in ("Ready", "Stalled") else "",
            last_transition_time=since.get((condition_type, value), now.replace(microsecond=0)),
            observed_generation=generation,
        )
        for condition_type, value in values.items()
    )
