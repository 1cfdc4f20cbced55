"""The pod fields that a TaskType can set.

Only the fields that Treadle reads are modelled. The API server validates the others when a pod or a Job is
created.
"""

from typing import Annotated, Literal

from pydantic import Field

from treadle.api.base import ApiModel, PassthroughModel
from treadle.api.fields import DnsLabel, JsonObject


class EnvVar(ApiModel):
    name: Annotated[str, Field(min_length=1)]
    """The name of the environment variable."""
    value: str | None = None
    """The value of the environment variable. As in any pod, `$(NAME)` expands to the value of a variable
    that is defined earlier."""
    value_from: JsonObject | None = None
    """The source of the variable's value, as in a pod: a Secret, a ConfigMap or a field of the pod."""


class ResourceRequirements(PassthroughModel):
    requests: JsonObject | None = None
    """The compute resources to reserve. A resource that is named here or in `limits` is no longer derived
    from the cost."""
    limits: JsonObject | None = None
    """The maximum compute resources that may be used."""


class Container(PassthroughModel):
    name: DnsLabel
    """The name of the container. The work runs in the container named `task`."""
    image: str | None = None
    """The image of the container."""
    resources: ResourceRequirements | None = None
    """The compute resources of the container."""
    security_context: JsonObject | None = None
    """The security context of the container."""


class PodSpec(PassthroughModel):
    containers: Annotated[list[Container], Field(max_length=32)] | None = None
    """The containers of the pod, merged by name. An entry named `task` is merged into the container that
    runs the work. Any other entry adds a container to the pod."""
    resources: ResourceRequirements | None = None
    """The compute resources of the pod as a whole."""
    security_context: JsonObject | None = None
    """The security context of the pod."""
    termination_grace_period_seconds: Annotated[int, Field(ge=0)] | None = None
    """For a Job, the number of seconds between SIGTERM and SIGKILL. For a pool, the number of seconds that
    a worker has to drain."""
    restart_policy: Literal["Never"] | None = None
    """The restart policy of the pod. It must be `Never`, because Treadle handles retries itself."""


class PodMetadata(ApiModel):
    labels: dict[str, str] | None = None
    """Labels to add to the pod."""
    annotations: dict[str, str] | None = None
    """Annotations to add to the pod."""


class PodTemplate(ApiModel):
    metadata: PodMetadata | None = None
    """The labels and annotations to add to the pod."""
    spec: PodSpec | None = None
    """The pod spec to merge into the pod. Any field of a Kubernetes pod spec is allowed."""
