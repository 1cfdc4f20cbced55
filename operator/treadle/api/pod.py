"""The parts of a pod that a TaskType states. The API server checks the rest when a Job is made."""

from typing import Annotated, Literal

from pydantic import Field

from treadle.api.base import Model, PassthroughModel
from treadle.api.fields import DnsLabel, JsonObject


class EnvVar(Model):
    name: Annotated[str, Field(min_length=1)]
    """The variable's name."""
    value: str | None = None
    """Its value. As in any pod, `$(NAME)` stands for an earlier variable."""
    value_from: JsonObject | None = None
    """Where to read the value, as in a pod: a Secret, a ConfigMap or a field."""


class Resources(PassthroughModel):
    requests: JsonObject | None = None
    """What is reserved. A resource named here or in `limits` is no longer sized by cost."""
    limits: JsonObject | None = None
    """The most that may be used."""


class Container(PassthroughModel):
    name: DnsLabel
    """The container's name. The work runs in `task`."""
    image: str | None = None
    """The container's image."""
    resources: Resources | None = None
    """The container's resources."""
    security_context: JsonObject | None = None
    """The container's security context."""


class PodSpec(PassthroughModel):
    containers: Annotated[list[Container], Field(max_length=32)] | None = None
    """Merged by name: `task` adds to the work's container, and any other runs beside it."""
    resources: Resources | None = None
    """The whole pod's resources."""
    security_context: JsonObject | None = None
    """The pod's security context."""
    termination_grace_period_seconds: Annotated[int, Field(ge=0)] | None = None
    """For a Job, the time from SIGTERM to SIGKILL. For a pool, the time that a worker has to drain."""
    restart_policy: Literal["Never"] | None = None
    """Always `Never`, because retries are Treadle's."""


class PodMetadata(Model):
    labels: dict[str, str] | None = None
    """Labels for the pod."""
    annotations: dict[str, str] | None = None
    """Annotations for the pod."""


class PodTemplate(Model):
    metadata: PodMetadata | None = None
    """The pod's labels and annotations."""
    spec: PodSpec | None = None
    """Any fields of a pod's spec."""
