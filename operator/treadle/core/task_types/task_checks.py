"""Checks a Task against the administrator's ceilings and against its TaskType."""

from typing import Any

from treadle.api.fields import RunnerName
from treadle.api.reasons import Reason
from treadle.api.settings import Ceilings, Settings
from treadle.api.task import Task, TaskSpec
from treadle.api.task_status import Cause, TaskStatus
from treadle.api.workflow import Stage
from treadle.core.task_types.validated_type import ValidatedTaskType


def list_spec_and_stages(task: Task) -> list[tuple[str, TaskSpec | Stage]]:
    """Returns the parts of a Task that can describe work, each with its field path."""
    return [("spec", task.spec), *((f"spec.stages[{stage.name}]", stage) for stage in task.spec.stages or ())]


def check_task_spec(task: Task, settings: Settings) -> Cause | None:
    """Returns what must be corrected in the Task's spec before it can start, if anything."""
    if task.fault:
        return Cause(reason=Reason.INVALID_SPEC, message=task.fault)
    for path, work in list_spec_and_stages(task):
        if message := _check_ceilings(work, path, settings.ceilings):
            return Cause(reason=Reason.ABOVE_CEILING, message=message)
    return None


def check_task_type(task: Task, status: TaskStatus, task_type: ValidatedTaskType | None) -> Cause | None:
    """Returns why the Task, or its current stage, cannot run with this TaskType, if there is a reason."""
    name, work = task.type_name(status), status.current_stage or task.spec
    path = f"spec.stages[{status.current_stage.name}]" if status.current_stage else "spec"
    if task_type is None:
        problem = f"There is no TaskType {name} in namespace {task.metadata.namespace}."
        message = f"{problem} Apply it, or correct {path}.taskType."
        return Cause(reason=Reason.TASK_TYPE_NOT_FOUND, message=message)
    if task_type.error:
        return Cause(reason=Reason.INVALID_TASK_TYPE, message=f"Correct TaskType {name}: {task_type.error}")
    return check_work_against_type(work, path, task_type)


def check_work_against_type(work: TaskSpec | Stage, path: str, task_type: ValidatedTaskType) -> Cause | None:
    if work.for_each and task_type.source.spec.runner is not RunnerName.POOL:
        message = f"{path}.forEach needs TaskType {task_type.key.name} to have runner: Pool."
        return Cause(reason=Reason.INVALID_SPEC, message=message)
    return None if work.params_from else check_params(work.params or {}, path, task_type)


def check_params(params: dict[str, Any], path: str, task_type: ValidatedTaskType) -> Cause | None:
    if task_type.schema and (error := task_type.schema.find_errors(params, f"{path}.params")):
        message = f"{error} (see the paramsSchema of TaskType {task_type.key.name})"
        return Cause(reason=Reason.INVALID_PARAMS, message=message)
    return None


def _check_ceilings(work: TaskSpec | Stage, path: str, ceilings: Ceilings) -> str | None:
    for field, ceiling in ceilings:
        # The timeout of a Task with stages can only shorten theirs, so it needs no ceiling.
        is_exempt = field == "timeout" and getattr(work, "stages", None)
        value = getattr(work, field, None)
        if ceiling is not None and value is not None and not is_exempt and value > ceiling:
            name = Ceilings.model_fields[field].alias or field
            limit = ceilings.manifest()[name]
            return f"{path}.{name} is above the administrator's ceiling of {limit}. Lower it or remove it."
    return None
