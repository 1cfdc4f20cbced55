"""TaskType: how a kind of work runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field

from treadle.api.base import Condition, Metadata, Model, SpecModel, StatusModel, conditions_field
from treadle.api.fields import (
    BoundedObject,
    Cost,
    DnsLabel,
    Duration,
    Expression,
    HandlerName,
    MaxAttempts,
    OnWorkerLoss,
    PositiveDuration,
    Priority,
    ResourceName,
    RunnerName,
    ShortText,
    Time,
    WorkerCapacity,
    WorkerCount,
    cel_rule,
)
from treadle.api.names import WORK_CONTAINER
from treadle.api.pod import EnvVar, PodTemplate

_IS_POOL = "has(self.runner) && self.runner == 'Pool'"
_IS_EXTERNAL = "has(self.runner) && self.runner == 'External'"
_IS_GUEST = "has(self.pool) && has(self.pool.sharedWith)"
_RULES = [
    cel_rule(
        f"has(self.image) || {_IS_EXTERNAL} || {_IS_GUEST}"
        " || has(self.podTemplate) && has(self.podTemplate.spec) && has(self.podTemplate.spec.containers)"
        f" && self.podTemplate.spec.containers.exists(c, c.name == '{WORK_CONTAINER}' && has(c.image))",
        "name the container image that does the work",
        fieldPath=".image",
        reason="FieldValueRequired",
    ),
    cel_rule(
        "!(has(self.handler) && (has(self.command) || has(self.args)))",
        "takes the place of command and args; give one or the other",
        fieldPath=".handler",
    ),
    cel_rule(
        f"!({_IS_POOL}) || has(self.handler) || has(self.command) && size(self.command) > 0",
        "a Pool type needs a handler or a command, since the worker replaces the image's entrypoint",
        fieldPath=".command",
        reason="FieldValueRequired",
    ),
    cel_rule(f"!({_IS_GUEST}) || {_IS_POOL}", "needs runner: Pool", fieldPath=".pool.sharedWith"),
]
_POOL_RULES = [
    cel_rule(
        "!(has(self.minWorkers) && has(self.maxWorkers)) || self.minWorkers <= self.maxWorkers",
        "must not be above maxWorkers",
        fieldPath=".minWorkers",
    ),
    cel_rule(
        "!has(self.sharedWith) || !(has(self.minWorkers) || has(self.maxWorkers) || has(self.capacity)"
        " || has(self.idleTimeout) || has(self.gracePeriod))",
        "stands alone: the pool's size is set on the type that it names",
        fieldPath=".sharedWith",
    ),
]


class PoolSpec(Model):
    model_config = ConfigDict(json_schema_extra={"x-kubernetes-validations": [*_POOL_RULES]})

    min_workers: WorkerCount | None = None
    """Workers that are kept warm with nothing to do. Default: 0."""
    max_workers: Annotated[WorkerCount, Field(ge=1)] | None = None
    """The most workers that take attempts. Default: 4."""
    capacity: WorkerCapacity | None = None
    """The cost units that one worker runs at once, which also size its pod. Default: 20."""
    idle_timeout: Duration | None = None
    """A worker that has had nothing to do for this long is removed. Default: `5m`."""
    grace_period: Duration | None = None
    """The time between asking an attempt to stop and killing it. Default: `3s`."""
    shared_with: ResourceName | None = None
    """Run on the workers of this TaskType, which must have the same queue."""


class BackoffSpec(Model):
    initial: Duration | None = None
    """The wait after the first failed attempt. Default: `30s`."""
    factor: Annotated[float, Field(ge=1, le=100)] | None = None
    """Each wait is this many times the one before. Default: 2."""
    max: Duration | None = None
    """The longest wait. Default: `1h`."""


class StateSchema(Model):
    version: Annotated[int, Field(ge=1)]
    """Higher is newer."""
    json_schema: Annotated[BoundedObject | None, Field(alias="schema")] = None
    """The JSON Schema of state of this version."""
    up: Expression | None = None
    """A CEL expression that gives this version's state from `state`, the previous version's."""


class RateLimit(Model):
    runs: Annotated[int, Field(ge=1, le=1_000_000)]
    """How many attempts may start, retries included."""
    per: PositiveDuration
    """The length of the sliding window."""


class TaskTypeSpec(SpecModel):
    """How a kind of work runs. The administrator can change the defaults named here."""

    model_config = ConfigDict(json_schema_extra={"x-kubernetes-validations": [*_RULES]})

    title: ShortText | None = None
    """A name for people."""
    description: Annotated[str, Field(max_length=4096)] | None = None
    """What the work does, for people."""
    category: ShortText | None = None
    """A group of types, for listings: `--field-selector spec.category=reports`."""
    runner: RunnerName = RunnerName.JOB
    """What carries out attempts: `Job` (the default) makes a Job for each, `Pool` runs them on warm worker
    pods, and `External` offers them to workers anywhere."""
    image: Annotated[str, Field(min_length=1, max_length=1024, pattern=r"^\S+$")] | None = None
    """The container image that does the work. A `handler` or a pool needs the `treadle` package in it."""
    command: list[str] | None = None
    """The container's command, as in a pod. Default: the image's entrypoint. A pool starts it once for each
    attempt."""
    args: list[str] | None = None
    """The command's arguments, as in a pod."""
    handler: HandlerName | None = None
    """A Python function, as `module:function`, in place of `command`."""
    env: list[EnvVar] | None = None
    """Environment variables, as in a pod."""
    pod_template: PodTemplate | None = None
    """Anything else that a pod may have, merged over what Treadle builds."""
    pool: PoolSpec | None = None
    """The workers, for the `Pool` runner."""
    queue: DnsLabel | None = None
    """The namespace's queue whose capacity this type draws on. Default: `default`."""
    cost: Cost | None = None
    """An attempt's share of the queue, which also sizes its pod: `Tiny` (1), `Normal` (2), `Large` (4),
    `ExtraLarge` (10) or an integer. Default: `Normal`."""
    max_cost: Cost | None = None
    """After an out-of-memory kill the next attempt's cost doubles, up to this. Default: no growth."""
    priority: Priority | None = None
    """Higher starts first: `Low` (1), `LongRunning` (40), `Normal` (50), `High` (100) or an integer.
    Default: `Normal`."""
    max_concurrency: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """The most attempts of this type at once, over all replicas."""
    rate_limit: RateLimit | None = None
    """The most attempts of this type that start in any window, over all replicas."""
    timeout: PositiveDuration | None = None
    """The running time of one attempt, from when the work starts. Default: `5m`."""
    start_timeout: PositiveDuration | None = None
    """How long a claimed attempt may fail to start before it is given up and tried afresh, without
    being spent. Default: `10m`."""
    stall_after: PositiveDuration | None = None
    """A running Task whose reported progress has not changed for this long is flagged. Default: `5m`."""
    max_attempts: MaxAttempts | None = None
    """Attempts in one run. Default: 3."""
    backoff: BackoffSpec | None = None
    """The wait between attempts. Each is shortened by up to a fifth, to spread retries out."""
    on_worker_loss: OnWorkerLoss | None = None
    """What to do when the pod or its node goes away mid-attempt: `Restart` (the default), `Reschedule` for
    the next slot (a one-shot restarts), `Suspend` until resumed, or `Close` as failed. The last two never
    repeat work by themselves."""
    params_schema: BoundedObject | None = None
    """A JSON Schema. A Task whose params do not meet it is `Blocked`."""
    state_schemas: Annotated[
        list[StateSchema] | None,
        Field(
            max_length=64,
            json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["version"]},
        ),
    ] = None
    """The versions of its Tasks' state. A run gets the latest. State that fails its schema is not stored."""
    values: BoundedObject | None = None
    """Constants that the work can read from its context. At most 64 KiB."""
    suspend: bool = False
    """Start nothing more of this type. Running attempts go on."""


class CountedStarts(StatusModel):
    at: Time
    """No later than this."""
    count: int
    """This many attempts started."""


class WaitingStatus(StatusModel):
    reason: str
    """`QueueFull`, `MaxConcurrency`, `RateLimit` or `WaitingForWorker`."""
    message: str
    """The limit that is reached, and how to raise it."""


class WorkerCounts(StatusModel):
    ready: int
    """Workers that take attempts."""
    starting: int
    """Workers that are not ready yet."""
    draining: int
    """Workers that take no more, and go when their attempts end."""


class TaskTypeStatus(StatusModel):
    """What the operator has seen of this type. Counts are written at most every few seconds."""

    observed_generation: int = -1
    """The generation of the spec that this status was worked out from."""
    conditions: tuple[Condition, ...] = conditions_field()
    """`Ready` unless the spec is invalid or its pool is broken; `Stalled` when the spec is invalid."""
    tasks: dict[str, int] = Field(default_factory=dict)
    """How many Tasks of this type are in each phase."""
    waiting: WaitingStatus | None = None
    """Why due Tasks of this type are not starting, while any wait."""
    workers: WorkerCounts | None = None
    """The workers of the pool that this type runs on."""
    recent_starts: tuple[CountedStarts, ...] | None = None
    """The starts that count against `rateLimit`, kept here so that the limit outlives a replica."""


@dataclass(frozen=True, slots=True)
class TaskType:
    metadata: Metadata
    spec: TaskTypeSpec
    status: TaskTypeStatus
    fault: str | None = None
    """What is wrong with the spec, whose bad fields are then left out."""

    @classmethod
    def read(cls, body: Mapping[str, Any]) -> Self:
        spec, fault = TaskTypeSpec.parse_valid_fields(body["spec"])
        status = TaskTypeStatus.model_validate(body.get("status", {}))
        return cls(Metadata.model_validate(body["metadata"]), spec, status, fault)

    @property
    def revision(self) -> str:
        """Changes when the spec does, and when the type is made again."""
        return f"{self.metadata.uid[:8]}.{self.metadata.generation}"
