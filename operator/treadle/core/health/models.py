"""The health report's fields, as `treadle health -o json` prints them."""

from enum import StrEnum

from treadle.api.base import Model
from treadle.api.fields import Duration, Time


class Severity(StrEnum):
    """In rising order."""

    OK = "OK"
    WARNING = "Warning"
    ERROR = "Error"

    @property
    def rank(self) -> int:
        return list(Severity).index(self)


class Finding(Model):
    level: Severity
    reason: str
    """The cause, in one word."""
    message: str
    """The cause, and what to do about it."""


class Percentiles(Model):
    p50: float
    p90: float
    p99: float


class QueueWorkload(Model):
    tasks: int
    recurring: int
    overdue: int
    phases: dict[str, int]


class CapacityEstimate(Model):
    """What the recurring work of a queue takes."""

    tasks: int
    unmeasured: int
    """Those of them that the estimate leaves out."""
    runs_per_minute: float
    mean_load: float
    capacity: int
    """The capacity that carries that load with room to spare."""


class QueueHealth(Model):
    namespace: str
    name: str
    capacity: int | None
    """None if the settings could not be read."""
    load: int
    backlog: int
    overdue: int
    recent_load: Percentiles | None
    """In cost units, weighted by time."""
    recent_load_window: Duration
    drift_seconds: Percentiles | None
    recurring: CapacityEstimate | None


class TypeHealth(Model):
    namespace: str
    name: str
    """Empty for joins and Tasks with stages."""
    runs: int
    """Those that succeeded or failed in the window."""
    failed: int
    failure_rate: float
    duration_seconds: Percentiles | None
    drift_seconds: Percentiles | None


class ReplicaCounts(Model):
    live: int
    cordoned: int
    silent: int


class HealthReport(Model):
    level: Severity
    time: Time
    window: Duration
    causes: list[Finding]
    not_checked: list[str]
    replicas: ReplicaCounts | None
    workload: QueueWorkload
    drift_seconds: Percentiles | None
    queues: list[QueueHealth]
    types: list[TypeHealth]
    capacity_method: str
