"""Finds the errors in a manifest that the CRD's schema cannot, for the webhook and `treadle validate`.

Both of those are optional, so the reconcile loop checks for the same errors again.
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
from treadle.core.expressions.cel import EXPRESSION_VARIABLES, ExpressionError, compile_expression
from treadle.core.schedules import recurrence
from treadle.core.schedules.slots import NoFutureSlotError, ScheduleError
from treadle.core.task_types import task_checks
from treadle.core.task_types.validated_type import ValidatedTaskType

TaskTypeLookup = Callable[[str], ValidatedTaskType | None]

# A manifest that is not stored yet lacks these fields.
_PLACEHOLDER_METADATA = {"name": "", "namespace": "", "uid": "", "resourceVersion": "0", "generation": 1}


@dataclass(slots=True)
class ValidationResult:
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Problems that do not make the manifest invalid, such as a TaskType that has not been applied yet."""


def parse_task_type(manifest: Mapping[str, Any], settings: Settings, now: datetime) -> ValidatedTaskType:
    """Does not raise for an invalid spec. The returned object has the error message."""
    return ValidatedTaskType.from_source(TaskType.read(_as_new_object(manifest, now)), settings)


def validate_task(
    manifest: Mapping[str, Any],
    find_type: TaskTypeLookup,
    settings: Settings,
    now: datetime,
    explain_missing_type: Callable[[str], str] = lambda _: "does not exist yet, so the Task will wait for it",
) -> ValidationResult:
    """`explain_missing_type` takes the name of a TaskType that was not found, and words its warning."""
    task, result = Task.read(_as_new_object(manifest, now)), ValidationResult()
    if cause := task_checks.check_task_spec(task, settings):
        result.errors.append(cause.message)
    try:
        recurrence.sync_schedule(task, task.status, now)
    except ScheduleError as error:
        # GitOps tools keep applying a Task after its schedule has ended, so that must not be an error.
        has_ended = isinstance(error, NoFutureSlotError) and error.has_fired
        (result.warnings if has_ended else result.errors).append(f"spec.{error}")
    budget = StepBudget.for_decision(in_background=True)
    for path, work in dict(task_checks.list_spec_and_stages(task)).items():
        result.errors += _check_expressions(work, path, budget)
        if not work.task_type:
            continue
        name, task_type = work.task_type, find_type(work.task_type)
        if task_type is None or task_type.error:
            problem = "is invalid, so the Task will wait for it" if task_type else explain_missing_type(name)
            result.warnings.append(f"{path}.taskType: TaskType {name} {problem}")
        elif cause := task_checks.check_work_against_type(work, path, task_type):
            result.errors.append(cause.message)
    return result


def _as_new_object(manifest: Mapping[str, Any], now: datetime) -> dict[str, Any]:
    given = {key: value for key, value in (manifest.get("metadata") or {}).items() if value}
    metadata = _PLACEHOLDER_METADATA | given | {"creationTimestamp": now}
    return {"metadata": metadata, "spec": manifest.get("spec") or {}}


def _check_expressions(work: TaskSpec | Stage, path: str, budget: StepBudget) -> Iterator[str]:
    params_from = (work.params_from or {}).items()
    fields: dict[str, str | None] = {f"paramsFrom[{compact_json(key)}]": text for key, text in params_from}
    fields["forEach.items"] = work.for_each.items if work.for_each else None
    if isinstance(work, Stage):
        fields |= {"when": work.when, "taskTypeFrom": work.task_type_from}
    for name, text in fields.items():
        try:
            if text:
                compile_expression(text, budget).check_names(EXPRESSION_VARIABLES)
        except ExpressionError as error:
            yield f"{path}.{name} {error}"
        except OverBudgetError:
            # The remaining expressions are checked when they are evaluated, with a new budget.
            return
