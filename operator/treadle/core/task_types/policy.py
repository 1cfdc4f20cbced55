"""Works out the settings that apply to a Task or a queue.

A Task's own settings override those of its TaskType, which override the administrator's defaults.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple, Self, TypeVar

from treadle.api.base import Model, copy_with
from treadle.api.fields import OnWorkerLoss, RunnerName
from treadle.api.names import DEFAULT_QUEUE
from treadle.api.reasons import Reason
from treadle.api.settings import BackoffSettings, Ceilings, Settings
from treadle.api.task import Task, TaskSpec
from treadle.api.task_status import Cause, TaskStatus
from treadle.api.task_type import TaskType
from treadle.api.workflow import Stage
from treadle.core.status.runs import is_recurring
from treadle.core.task_types.json_schemas import SchemaValidator
from treadle.core.task_types.state_migration import StateMigrator

T = TypeVar("T")
M = TypeVar("M", bound=Model)

_NO_STATE_SCHEMAS = StateMigrator(())


class QueueKey(NamedTuple):
    """Identifies a queue. Every namespace has its own queues."""

    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"


class TaskTypeKey(NamedTuple):
    namespace: str
    name: str


@dataclass(frozen=True, slots=True)
class ValidatedTaskType:
    """A TaskType with its queue resolved and its schemas compiled, once for all its Tasks."""

    source: TaskType
    queue: QueueKey
    schema: SchemaValidator | None = None
    states: StateMigrator = _NO_STATE_SCHEMAS
    fault: str | None = None
    """Why the TaskType is invalid, or None if it is valid."""

    @classmethod
    def of(cls, source: TaskType, settings: Settings) -> Self:
        spec = source.spec
        queue = QueueKey(source.metadata.namespace, spec.queue or settings.defaults.queue)
        try:
            params_schema = spec.params_schema
            schema = None if params_schema is None else SchemaValidator(params_schema, "spec.paramsSchema")
            return cls(source, queue, schema, StateMigrator(spec.state_schemas or ()), source.fault)
        except ValueError as error:
            return cls(source, queue, fault=str(error))

    @property
    def key(self) -> TaskTypeKey:
        return TaskTypeKey(self.source.metadata.namespace, self.source.metadata.name)


@dataclass(frozen=True, slots=True)
class TaskPolicy:
    """The effective settings of a Task."""

    cost: int
    max_cost: int | None
    priority: int
    timeout: timedelta
    start_timeout: timedelta
    stall_after: timedelta
    max_attempts: int
    backoff: BackoffSettings
    on_worker_loss: OnWorkerLoss


def policy_for(task: Task, status: TaskStatus, task_type: TaskType, settings: Settings) -> TaskPolicy:
    spec, type_spec, defaults = task.spec, task_type.spec, settings.defaults
    override = _lookup_by_name(settings.cost_overrides, task_type.metadata.namespace, task_type.metadata.name)
    on_worker_loss = spec.on_worker_loss or type_spec.on_worker_loss or defaults.on_worker_loss
    if on_worker_loss is OnWorkerLoss.RESCHEDULE and not is_recurring(task, status):
        on_worker_loss = OnWorkerLoss.RESTART
    return TaskPolicy(
        cost=_coalesce(spec.cost, override, type_spec.cost, default=defaults.cost),
        max_cost=type_spec.max_cost,
        priority=_coalesce(spec.priority, type_spec.priority, default=defaults.priority),
        timeout=_coalesce((status.stage or spec).timeout, type_spec.timeout, default=defaults.timeout),
        start_timeout=_coalesce(type_spec.start_timeout, default=defaults.start_timeout),
        stall_after=_coalesce(type_spec.stall_after, default=defaults.stall_after),
        max_attempts=_coalesce(spec.max_attempts, type_spec.max_attempts, default=defaults.max_attempts),
        backoff=merge_with_defaults(defaults.backoff, type_spec.backoff),
        on_worker_loss=on_worker_loss,
    )


def merge_with_defaults(defaults: M, overrides: Model | None) -> M:
    """Returns the defaults, updated with every field of `overrides` that is not None."""
    changes = {field: value for field, value in overrides or () if value is not None}
    return copy_with(defaults, **changes) if changes else defaults


def capacity_of(queue: QueueKey, settings: Settings) -> int:
    return _lookup_by_name(settings.queues.capacity, *queue) or settings.queues.default_capacity


def pause_cause(queue: QueueKey, settings: Settings) -> Cause | None:
    """Returns why the queue is paused, or None if it is not."""
    if settings.paused:
        message = "The administrator has paused Treadle with the Helm value paused."
    elif {queue.name, str(queue)} & set(settings.queues.paused):
        message = f"The administrator has paused queue {queue.name} with the Helm value queues.paused."
    else:
        return None
    return Cause(reason=Reason.PAUSED, message=message)


def queue_of(task: Task, task_type: ValidatedTaskType | None) -> QueueKey:
    """Returns the queue whose owner reconciles the Task. An attempt stays in the queue that claimed it."""
    if claim := task.status.claim_or_offer:
        return QueueKey(task.metadata.namespace, claim.queue)
    return task_type.queue if task_type else QueueKey(task.metadata.namespace, DEFAULT_QUEUE)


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
    name, work = task.type_name(status), status.stage or task.spec
    path = f"spec.stages[{status.stage.name}]" if status.stage else "spec"
    if task_type is None:
        problem = f"There is no TaskType {name} in namespace {task.metadata.namespace}."
        message = f"{problem} Apply it, or correct {path}.taskType."
        return Cause(reason=Reason.TASK_TYPE_NOT_FOUND, message=message)
    if task_type.fault:
        return Cause(reason=Reason.INVALID_TASK_TYPE, message=f"Correct TaskType {name}: {task_type.fault}")
    return check_work_against_type(work, path, task_type)


def check_work_against_type(work: TaskSpec | Stage, path: str, task_type: ValidatedTaskType) -> Cause | None:
    if work.for_each and task_type.source.spec.runner is not RunnerName.POOL:
        message = f"{path}.forEach needs TaskType {task_type.key.name} to have runner: Pool."
        return Cause(reason=Reason.INVALID_SPEC, message=message)
    return None if work.params_from else check_params(work.params or {}, path, task_type)


def check_params(params: dict[str, Any], path: str, task_type: ValidatedTaskType) -> Cause | None:
    if task_type.schema and (error := task_type.schema.fault(params, f"{path}.params")):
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


def _lookup_by_name(table: Mapping[str, T], namespace: str, name: str) -> T | None:
    """Looks up a Helm value by `namespace/name`, and then by the name alone."""
    return table.get(f"{namespace}/{name}", table.get(name))


def _coalesce(*values: T | None, default: T) -> T:
    return next((value for value in values if value is not None), default)
