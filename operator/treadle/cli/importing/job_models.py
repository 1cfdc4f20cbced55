"""Models of the Job and CronJob fields that the importer reads. Other fields are kept in `model_extra`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictInt, model_validator

from treadle.api.base import PassthroughModel
from treadle.cli.input.values import drop_none_values

_Count = Annotated[StrictInt, Field(ge=0)]
_Seconds = Annotated[StrictInt, Field(ge=1)]


class SourceManifestPart(PassthroughModel):
    """The base class for the parts of a manifest that is being imported."""

    @model_validator(mode="before")
    @classmethod
    def _drop_null_fields(cls, raw: Any) -> Any:
        """Kubernetes treats a null field as absent."""
        return drop_none_values(raw) if isinstance(raw, dict) else raw


class SourceMetadata(SourceManifestPart):
    name: str | None = None
    generate_name: str | None = None
    namespace: str | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    annotations: dict[str, str] = Field(default_factory=dict)
    owner_references: list[dict[str, Any]] = Field(default_factory=list)
    finalizers: list[str] = Field(default_factory=list)


class SourceResources(SourceManifestPart):
    requests: dict[str, Any] | None = None
    limits: dict[str, Any] | None = None


class SourceContainer(SourceManifestPart):
    name: str
    image: str
    resources: SourceResources | None = None


class SourcePodSpec(SourceManifestPart):
    containers: Annotated[list[SourceContainer], Field(min_length=1)]
    resources: SourceResources | None = None
    restart_policy: Literal["Never", "OnFailure"] = "Never"
    active_deadline_seconds: _Seconds | None = None


class SourcePodTemplate(SourceManifestPart):
    metadata: SourceMetadata = SourceMetadata()
    spec: SourcePodSpec


class SourceJobSpec(SourceManifestPart):
    template: SourcePodTemplate
    backoff_limit: _Count = 6
    active_deadline_seconds: _Seconds | None = None
    ttl_seconds_after_finished: _Count | None = None
    suspend: StrictBool = False
    parallelism: _Count = 1
    completions: _Count = 1


class SourceJobTemplate(SourceManifestPart):
    metadata: SourceMetadata = SourceMetadata()
    spec: SourceJobSpec


class SourceCronJobSpec(SourceManifestPart):
    schedule: str
    job_template: SourceJobTemplate
    time_zone: str | None = None
    starting_deadline_seconds: _Count | None = None
    concurrency_policy: Literal["Allow", "Forbid", "Replace"] = "Allow"
    suspend: StrictBool = False


class SourceJobOrCronJob(SourceManifestPart):
    metadata: SourceMetadata
    spec: Any
    status: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _require_name(self) -> Self:
        if not (self.metadata.name or self.metadata.generate_name):
            raise ValueError("metadata needs a name or a generateName")
        return self
