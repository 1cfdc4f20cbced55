"""What is wrong with a manifest that its schema cannot show, for admission and for `treadle validate`.

The loop finds the same faults by itself, since neither of those need have run.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from treadle.api.limits import compact_json
from treadle.api.settings import Settings
from treadle.api.task import Task, TaskSpec
from treadle.api.task_type import TaskType
from treadle.api.workflow import Stage
from treadle.core.expressions.budget import OverBudgetError, StepBudget
from treadle.core.expressions.cel import VARIABLES, ExpressionError, compile_expression
from treadle.core.schedules import recurrence
from treadle.core.schedules.slots import NoFutureSlotError, ScheduleError
from treadle.core.task_types.policy import ValidatedTaskType, check_task_spec, check_work_against_type

# For a manifest that is not stored yet.
_STAND_IN = {"name": "", "namespace": "", "uid": "", "resourceVersion": "0", "generation": 1}


@dataclass(slots=True)
class ValidationResult:
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What applying something else may yet mend."""


def parse_task_type(manifest: Mapping[str, Any], settings: Settings, now: datetime) -> ValidatedTaskType:
    """Its `fault` says what is wrong with it."""
    return ValidatedTaskType.of(TaskType.read(_as_new(manifest, now)), settings)


def validate_task(
    manifest: Mapping[str, Any],
    find_type: Callable[[str], ValidatedTaskType | None],
    settings: Settings,
    now: datetime,
) -> ValidationResult:
    task, found = Task.read(_as_new(manifest, now)), ValidationResult()
    if cause := check_task_spec(task, settings):
        found.faults.append(cause.message)
    try:
        recurrence.sync_schedule(task, task.status, now)
    except NoFutureSlotError as error:
        # It may have had its last slot already, and Git goes on applying it.
        (found.warnings if error.has_fired else found.faults).append(f"spec.{error}")
    except ScheduleError as error:
        found.faults.append(f"spec.{error}")
    parts: dict[str, TaskSpec | Stage] = {
        f"spec.stages[{stage.name}]": stage for stage in task.spec.stages or ()
    }
    budget = StepBudget.for_decision(in_background=True)
    for place, part in ({"spec": task.spec} | parts).items():
        found.faults += _expression_faults(part, place, budget)
        if part.task_type:
            _check_against_type(part, place, find_type(part.task_type), found)
    return found


def _as_new(manifest: Mapping[str, Any], now: datetime) -> dict[str, Any]:
    stated = {key: value for key, value in (manifest.get("metadata") or {}).items() if value}
    return {"metadata": _STAND_IN | stated | {"creationTimestamp": now}, "spec": manifest.get("spec") or {}}


def _check_against_type(
    part: TaskSpec | Stage, place: str, task_type: ValidatedTaskType | None, found: ValidationResult
) -> None:
    if task_type is None or task_type.fault:
        state = "is invalid" if task_type else "does not exist yet"
        found.warnings.append(
            f"{place}.taskType: TaskType {part.task_type} {state}, so the Task will wait for it"
        )
    elif cause := check_work_against_type(part, place, task_type):
        found.faults.append(cause.message)


def _expression_faults(part: TaskSpec | Stage, place: str, budget: StepBudget) -> Iterator[str]:
    texts: dict[str, str | None] = {
        f"paramsFrom[{compact_json(path)}]": text for path, text in (part.params_from or {}).items()
    }
    texts["forEach.items"] = part.for_each.items if part.for_each else None
    if isinstance(part, Stage):
        texts |= {"when": part.when, "taskTypeFrom": part.task_type_from}
    for name, text in texts.items():
        try:
            if text:
                compile_expression(text, budget).check_names(VARIABLES)
        except ExpressionError as error:
            yield f"{place}.{name} {error}"
        except OverBudgetError:
            # The rest are checked when they are due, each step on a budget of its own.
            return
