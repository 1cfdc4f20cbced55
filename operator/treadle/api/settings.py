"""The administrator's settings: the part of the Helm values that the operator reads."""

from datetime import timedelta
from typing import Annotated

from pydantic import Field

from treadle.api.base import Model
from treadle.api.fields import (
    COSTS,
    PRIORITIES,
    Cost,
    DnsLabel,
    Duration,
    JsonObject,
    MaxAttempts,
    OnWorkerLoss,
    PositiveDuration,
    Priority,
    WorkerCapacity,
    WorkerCount,
)
from treadle.api.names import DEFAULT_QUEUE
from treadle.api.pod import PodTemplate
from treadle.api.selector import Selector

Capacity = Annotated[int, Field(ge=1, le=10_000_000)]


class BackoffSettings(Model):
    initial: Duration = timedelta(seconds=30)
    """The wait after the first failed attempt."""
    factor: Annotated[float, Field(ge=1, le=100)] = 2
    """Each wait is this many times the one before."""
    max: Duration = timedelta(hours=1)
    """The longest wait."""


class PoolSettings(Model):
    min_workers: WorkerCount = 0
    """Workers that are kept warm with nothing to do."""
    max_workers: Annotated[WorkerCount, Field(ge=1)] = 4
    """The most workers in a pool."""
    capacity: WorkerCapacity = 20
    """The cost units that one worker runs at once."""
    idle_timeout: Duration = timedelta(minutes=5)
    """How long a worker may have nothing to do."""
    grace_period: Duration = timedelta(seconds=3)
    """The time between asking a pooled attempt to stop and killing it."""


class Defaults(Model):
    queue: DnsLabel = DEFAULT_QUEUE
    """The queue of a type that names none."""
    cost: Cost = COSTS["Normal"]
    """The cost of a type that names none."""
    priority: Priority = PRIORITIES["Normal"]
    """The priority of a type that names none."""
    timeout: PositiveDuration = timedelta(minutes=5)
    """The running time of one attempt."""
    start_timeout: PositiveDuration = timedelta(minutes=10)
    """How long an attempt may fail to start."""
    stall_after: PositiveDuration = timedelta(minutes=5)
    """How long reported progress may stand still before it is flagged."""
    max_attempts: MaxAttempts = 3
    """Attempts in one run."""
    backoff: BackoffSettings = BackoffSettings()
    """The wait between attempts."""
    on_worker_loss: OnWorkerLoss = OnWorkerLoss.RESTART
    """What follows the loss of a pod or node."""
    pool: PoolSettings = PoolSettings()
    """The size of a pool."""
    pod_template: PodTemplate = PodTemplate()
    """Merged under every type's `podTemplate`: the place for a security context or pull secrets."""


class Ceilings(Model):
    timeout: PositiveDuration | None = None
    """The highest `timeout` that a Task may set."""
    max_attempts: MaxAttempts | None = None
    """The highest `maxAttempts` that a Task may set."""
    cost: Cost | None = None
    """The highest `cost` that a Task may set."""
    priority: Priority | None = None
    """The highest `priority` that a Task may set."""


class QueueSettings(Model):
    default_capacity: Capacity = 80
    """The cost units that a queue may have running."""
    capacity: dict[str, Capacity] = Field(default_factory=dict)
    """Capacity by `queue`, or by `namespace/queue`, which wins."""
    paused: list[str] = Field(default_factory=list)
    """Queues that start nothing, each as `queue` or `namespace/queue`."""


class CostUnit(Model):
    cpu_millicores: Annotated[int, Field(ge=1)] = 25
    """The CPU requested for each unit of cost."""
    memory_mebibytes: Annotated[int, Field(ge=1)] = 64
    """The memory requested for each unit of cost."""
    memory_limit_factor: Annotated[int, Field(ge=1)] = 4
    """The memory limit, as a multiple of the request."""


class CollectorSettings(Model):
    image: Annotated[str, Field(min_length=1)] = "busybox:1.35"
    """The image of the container that hands over a Job's result. It needs BusyBox's shell and tools."""
    resources: JsonObject = Field(
        default_factory=lambda: {"requests": {"cpu": "1m", "memory": "4Mi"}, "limits": {"memory": "32Mi"}}
    )
    """That container's resources."""


class JobSettings(Model):
    keep: Annotated[int, Field(ge=0)] = 20
    """How many finished Jobs of each type stay, for their logs."""
    keep_for: Duration = timedelta(hours=1)
    """How long they stay."""
    collector: CollectorSettings = CollectorSettings()
    """The container that hands over a Job's result."""


class RunWebhookSettings(Model):
    url: Annotated[str, Field(pattern=r"^(https?://[^\s/]+\S*)?$")] = ""
    """Where to post a CloudEvent for each finished run. Empty means nowhere."""
    selector: Selector = Selector()
    """The Tasks whose runs are sent, as a Kubernetes label selector. Empty means all."""
    token_secret: str = ""
    """A Secret in the release's namespace, whose key `token` is sent as a bearer token."""


class Settings(Model):
    namespaces: list[DnsLabel] = Field(default_factory=list)
    """The namespaces to serve. Empty means all."""
    paused: bool = False
    """Start nothing at all. Running attempts go on."""
    defaults: Defaults = Defaults()
    """What a TaskType gets for the fields that it leaves out."""
    ceilings: Ceilings = Ceilings()
    """A Task that sets a value above one of these is `Blocked`. Types are not held to them."""
    cost_overrides: dict[str, Cost] = Field(default_factory=dict)
    """Replaces a type's own cost, by `type`, or by `namespace/type`, which wins."""
    queues: QueueSettings = QueueSettings()
    """The capacity of queues."""
    cost_unit: CostUnit = CostUnit()
    """How cost becomes a pod's resources."""
    jobs: JobSettings = JobSettings()
    """The Job runner."""
    run_webhook: RunWebhookSettings = RunWebhookSettings()
    """A record of every run, outside the cluster."""
    max_lost_workers: Annotated[int, Field(ge=1)] = 10
    """Under `Restart`, a run fails when it has lost this many workers."""
    lease_duration_seconds: Annotated[int, Field(ge=2, le=600)] = 15
    """How long a replica may be silent before the others take its queues."""
    watch_timeout_seconds: Annotated[int, Field(ge=3, le=600)] = 20
    """Each watch is reopened this often, which bounds how long a silent one goes unnoticed."""
