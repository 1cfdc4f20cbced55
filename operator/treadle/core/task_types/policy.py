"""The settings that apply to a Task: its own over its type's over the administrator's defaults."""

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

_UNVERSIONED = StateMigrator(())


class QueueKey(NamedTuple):
    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"


class TaskTypeKey(NamedTuple):
    namespace: str
    name: str


@dataclass(frozen=True, slots=True)
class ValidatedTaskType:
    """A TaskType with the work done that all its Tasks share."""

    source: TaskType
    queue: QueueKey
    schema: SchemaValidator | None = None
    states: StateMigrator = _UNVERSIONED
    fault: str | None = None

    @classmethod
    def of(cls, source: TaskType, settings: Settings) -> Self:
        spec = source.spec
        queue = QueueKey(source.metadata.namespace, spec.queue or settings.defaults.queue)
        try:
            schema = (
                None
                if spec.params_schema is None
                else SchemaValidator(spec.params_schema, "spec.paramsSchema")
            )
            return cls(source, queue, schema, StateMigrator(spec.state_schemas or ()), source.fault)
        except ValueError as error:
            return cls(source, queue, fault=str(error))

    @property
    def key(self) -> TaskTypeKey:
        return TaskTypeKey(self.source.metadata.namespace, self.source.metadata.name)


@dataclass(frozen=True, slots=True)
class TaskPolicy:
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
    own, kind, defaults = task.spec, task_type.spec, settings.defaults
    override = _by_name(settings.cost_overrides, task_type.metadata.namespace, task_type.metadata.name)
    on_worker_loss = _first(own.on_worker_loss, kind.on_worker_loss, default=defaults.on_worker_loss)
    if on_worker_loss is OnWorkerLoss.RESCHEDULE and not is_recurring(task, status):
        on_worker_loss = OnWorkerLoss.RESTART
    return TaskPolicy(
        cost=_first(own.cost, override, kind.cost, default=defaults.cost),
        max_cost=kind.max_cost,
        priority=_first(own.priority, kind.priority, default=defaults.priority),
        timeout=_first((status.stage or own).timeout, kind.timeout, default=defaults.timeout),
        start_timeout=_first(kind.start_timeout, default=defaults.start_timeout),
        stall_after=_first(kind.stall_after, default=defaults.stall_after),
        max_attempts=_first(own.max_attempts, kind.max_attempts, default=defaults.max_attempts),
        backoff=merge_with_defaults(defaults.backoff, kind.backoff),
        on_worker_loss=on_worker_loss,
    )


def merge_with_defaults(defaults: M, stated: Model | None) -> M:
    """The defaults, with each field that is stated in place of its own."""
    changes = {field: value for field, value in stated or () if value is not None}
    return copy_with(defaults, **changes) if changes else defaults


def capacity_of(queue: QueueKey, settings: Settings) -> int:
    return _by_name(settings.queues.capacity, *queue) or settings.queues.default_capacity


def pause_cause(queue: QueueKey, settings: Settings) -> Cause | None:
    if settings.paused:
        return Cause(
            reason=Reason.PAUSED, message="The administrator has paused Treadle, by the Helm value paused."
        )
    if {queue.name, str(queue)} & set(settings.queues.paused):
        message = f"The administrator has paused queue {queue.name}, by the Helm value queues.paused."
        return Cause(reason=Reason.PAUSED, message=message)
    return None


def queue_of(task: Task, task_type: ValidatedTaskType | None) -> QueueKey:
    """The queue whose owner looks after the Task. A live attempt stays where it was claimed."""
    if terms := task.status.claim_or_offer:
        return QueueKey(task.metadata.namespace, terms.queue)
    return task_type.queue if task_type else QueueKey(task.metadata.namespace, DEFAULT_QUEUE)


def check_task_spec(task: Task, settings: Settings) -> Cause | None:
    """What somebody must correct in the Task before it can start."""
    if task.fault:
        return Cause(reason=Reason.INVALID_SPEC, message=task.fault)
    parts: list[tuple[str, TaskSpec | Stage]] = [
        ("spec", task.spec),
        *((f"spec.stages[{stage.name}]", stage) for stage in task.spec.stages or ()),
    ]
    for place, part in parts:
        if excess := _above_ceiling(part, place, settings.ceilings):
            return Cause(reason=Reason.ABOVE_CEILING, message=excess)
    return None


def check_task_type(task: Task, status: TaskStatus, task_type: ValidatedTaskType | None) -> Cause | None:
    name, work = task.type_name(status), status.stage or task.spec
    place = f"spec.stages[{status.stage.name}]" if status.stage else "spec"
    if task_type is None:
        where = f"in namespace {task.metadata.namespace}"
        return Cause(
            reason=Reason.TASK_TYPE_NOT_FOUND,
            message=f"There is no TaskType {name} {where}. Apply it, or correct {place}.taskType.",
        )
    if task_type.fault:
        return Cause(reason=Reason.INVALID_TASK_TYPE, message=f"Correct TaskType {name}: {task_type.fault}")
    return check_work_against_type(work, place, task_type)


def check_work_against_type(work: TaskSpec | Stage, place: str, task_type: ValidatedTaskType) -> Cause | None:
    if work.for_each and task_type.source.spec.runner is not RunnerName.POOL:
        return Cause(
            reason=Reason.INVALID_SPEC,
            message=f"{place}.forEach needs TaskType {task_type.key.name} to have runner: Pool.",
        )
    return None if work.params_from else check_params(work.params or {}, place, task_type)


def check_params(params: dict[str, Any], place: str, task_type: ValidatedTaskType) -> Cause | None:
    if task_type.schema and (fault := task_type.schema.fault(params, f"{place}.params")):
        return Cause(
            reason=Reason.INVALID_PARAMS,
            message=f"{fault} (by the paramsSchema of TaskType {task_type.key.name})",
        )
    return None


def _above_ceiling(part: TaskSpec | Stage, place: str, ceilings: Ceilings) -> str | None:
    for field, ceiling in ceilings:
        # With stages, the Task's own timeout only shortens theirs.
        wanted: Any = (
            None if field == "timeout" and getattr(part, "stages", None) else getattr(part, field, None)
        )
        if ceiling is not None and wanted is not None and wanted > ceiling:
            name = Ceilings.model_fields[field].alias or field
            limit = ceilings.manifest()[name]
            return (
                f"{place}.{name} is above the administrator's ceiling of {limit}. Lower it, or leave it out."
            )
    return None


def _by_name(table: Mapping[str, T], namespace: str, name: str) -> T | None:
    return table.get(f"{namespace}/{name}", table.get(name))


def _first(*values: T | None, default: T) -> T:
    return next((value for value in values if value is not None), default)
