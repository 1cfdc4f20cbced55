"""Task: one piece of work."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated, Any, NamedTuple, Self

from pydantic import ConfigDict, Field

from treadle.api import names
from treadle.api.base import Metadata, Model, SpecModel
from treadle.api.fields import (
    BoundedObject,
    Cost,
    Duration,
    MaxAttempts,
    OnWorkerLoss,
    PositiveDuration,
    Priority,
    ResourceName,
    ShortText,
    Time,
    cel_rule,
)
from treadle.api.limits import compact_json
from treadle.api.schedule import Schedule
from treadle.api.task_status import TaskStatus
from treadle.api.workflow import MAX_RELATED, Batch, Dependency, ForEach, ParamsFrom, RestartFrom, Stages

_RULES = [
    cel_rule(
        f"!(has(self.runAt) && has(self.{end})) || self.runAt <= self.{end}",
        "must not be before runAt",
        fieldPath=f".{end}",
    )
    for end in ("startBy", "finishBy")
] + [
    cel_rule(
        "has(self.taskType) || has(self.stages) || has(self.dependsOn)",
        "name a TaskType, or give stages, or dependsOn alone for a join",
        fieldPath=".taskType",
        reason="FieldValueRequired",
    ),
    cel_rule(
        "!(has(self.taskType) && has(self.stages))",
        "take the place of taskType; give one or the other",
        fieldPath=".stages",
    ),
    cel_rule(
        "!has(self.forEach) || has(self.taskType)",
        "needs taskType; with stages, put it in a stage",
        fieldPath=".forEach",
    ),
]


class Rerun(StrEnum):
    ON_CHANGE = "OnChange"
    NEVER = "Never"


class ObjectRef(Model):
    api_version: ShortText | None = None
    """The object's API version, if it is a Kubernetes resource."""
    kind: ShortText | None = None
    """What sort of thing it is."""
    namespace: ShortText | None = None
    """Its namespace, if it has one."""
    name: ShortText
    """Its name or id."""
    uid: ShortText | None = None
    """Its UID, if it has one."""


class TaskSpec(SpecModel):
    """One piece of work. A Task never chooses an image, a command or anything else of its pod."""

    model_config = ConfigDict(json_schema_extra={"x-kubernetes-validations": [*_RULES]})

    task_type: ResourceName | None = None
    """The TaskType, in this namespace, that says how to run the work. It may be applied later."""
    params: BoundedObject | None = None
    """The work's input, passed exactly as written. At most 64 KiB."""
    params_from: ParamsFrom | None = None
    """More params, each worked out by CEL when the Task is due. Dots in a key nest."""
    stages: Stages | None = None
    """Up to 100 steps in order, in place of `taskType`. At most 128 KiB together."""
    restart_from: RestartFrom = RestartFrom.CURRENT
    """Where a retry begins: at the `Current` stage (the default), or the `First`."""
    for_each: ForEach | None = None
    """Run the type, which must be pooled, once for each item. Items' results are not stored."""
    depends_on: Annotated[list[Dependency], Field(max_length=MAX_RELATED)] | None = None
    """Tasks to wait for. With no `taskType` or `stages` it is a join, which succeeds when they are met."""
    batch: Batch | None = None
    """No member of a batch starts until all of them exist."""
    initial_state: BoundedObject | None = None
    """The state that the first run sees. Default: `{}`."""
    run_at: Time | None = None
    """Never start before this time, by the API server's clock, unless asked to. Default: at once."""
    start_by: Time | None = None
    """Start no attempt after this time."""
    finish_by: Time | None = None
    """Stop at this time."""
    schedule: Schedule | None = None
    """Makes the Task recur."""
    triggers: Annotated[list[ResourceName], Field(max_length=32)] | None = None
    """Tasks to run after each success of this one. One that is already due, running or suspended is left
    alone."""
    cost: Cost | None = None
    """Overrides the type's `cost`."""
    priority: Priority | None = None
    """Overrides the type's `priority`."""
    timeout: PositiveDuration | None = None
    """Overrides the type's `timeout`. With `stages` it covers the whole run, and has no default."""
    max_attempts: MaxAttempts | None = None
    """Overrides the type's `maxAttempts`."""
    on_worker_loss: OnWorkerLoss | None = None
    """Overrides the type's `onWorkerLoss`."""
    suspend: bool = False
    """Stop a running attempt without spending it, and start no more. Clearing it resumes."""
    cancel: bool = False
    """Stop, and close the Task for good."""
    rerun: Rerun = Rerun.ON_CHANGE
    """Whether a finished one-shot runs again when its `taskType`, `params`, `paramsFrom`, `stages` or
    `forEach` change: `OnChange` (the default) or `Never`."""
    ttl_after_finished: Duration | None = None
    """Delete the Task this long after it finishes. Leave it unset under GitOps, which would make the Task
    again and so run it again."""
    scopes: Annotated[list[ShortText], Field(max_length=32)] | None = None
    """What the Task belongs to, such as a tenant or a feature."""
    object_ref: ObjectRef | None = None
    """What the Task works on: `--field-selector spec.objectRef.name=invoice-17`."""


class StageMessage(NamedTuple):
    text: str
    id: str = ""


@dataclass(frozen=True, slots=True)
class Task:
    metadata: Metadata
    spec: TaskSpec
    status: TaskStatus
    work_hash: str
    """Changes when the work to be done does."""
    fault: str | None = None
    """What is wrong with the spec, whose bad fields are then left out."""
    labels: Mapping[str, str] = field(default_factory=dict)
    resume_request: str | None = None
    reset_request: str | None = None
    run_now_request: str | None = None
    creator: str | None = None
    messages: Mapping[str, StageMessage] | None = None
    """By stage."""

    def type_name(self, status: TaskStatus | None = None) -> str | None:
        """The type of its work, or of its current stage's. A join has none, nor has a stage that waits."""
        status = status or self.status
        if status.plan:
            return status.stage_status.task_type if status.stage_status else None
        return self.spec.task_type

    @property
    def restored(self) -> bool:
        """A backup tool made this object."""
        return names.RESTORED_LABEL in self.labels

    @classmethod
    def read(cls, body: Mapping[str, Any]) -> Self:
        metadata = body["metadata"]
        annotations = metadata.get("annotations", {})
        spec, fault = TaskSpec.parse_valid_fields(body["spec"])
        status = TaskStatus.model_validate(body.get("status", {}))
        for record in (*status.conditions, *(status.history or ()), *(status.stages or ())):
            record.share_fields_set()
        return cls(
            metadata=Metadata.model_validate(metadata).share_fields_set(),
            spec=spec.share_fields_set(),
            status=status.share_fields_set(),
            work_hash=_work_hash(spec),
            fault=fault,
            labels=metadata.get("labels", {}),
            resume_request=annotations.get(names.RESUME_ANNOTATION),
            reset_request=annotations.get(names.RESET_ANNOTATION),
            run_now_request=annotations.get(names.RUN_NOW_ANNOTATION),
            creator=annotations.get(names.CREATOR_ANNOTATION),
            messages=_messages(annotations) or None,
        )


def _work_hash(spec: TaskSpec) -> str:
    parts = [spec.task_type or "", compact_json(spec.params or {}, sort_keys=True)]
    if spec.params_from or spec.stages or spec.for_each:
        flow = spec.model_dump(
            mode="json", include={"params_from", "stages", "for_each"}, exclude_defaults=True
        )
        parts.append(compact_json(flow, sort_keys=True))
    return names.short_hash(*parts, length=16)


def _messages(annotations: Mapping[str, str]) -> dict[str, StageMessage]:
    stages = (
        key.removeprefix(names.MESSAGE_PREFIX) for key in annotations if key.startswith(names.MESSAGE_PREFIX)
    )
    return {
        stage: StageMessage(
            annotations[names.MESSAGE_PREFIX + stage], annotations.get(names.MESSAGE_ID_PREFIX + stage, "")
        )
        for stage in stages
    }
