"""What is read of a Job or CronJob, and the notes that are made on it. Other fields are kept as extras."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, StrictBool, StrictInt, model_validator

from treadle.api.base import PassthroughModel
from treadle.cli.input.kubectl_yaml import Place

Count = Annotated[StrictInt, Field(ge=0)]
Seconds = Annotated[StrictInt, Field(ge=1)]


class Part(PassthroughModel):
    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, raw: Any) -> Any:
        """To Kubernetes a null is a field left out."""
        return (
            {key: value for key, value in raw.items() if value is not None} if isinstance(raw, dict) else raw
        )


class Metadata(Part):
    name: str | None = None
    generate_name: str | None = None
    namespace: str | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    annotations: dict[str, str] = Field(default_factory=dict)
    owner_references: list[dict[str, Any]] = Field(default_factory=list)
    finalizers: list[str] = Field(default_factory=list)


class Resources(Part):
    requests: dict[str, Any] | None = None
    limits: dict[str, Any] | None = None


class Container(Part):
    name: str
    image: str
    resources: Resources | None = None


class Pod(Part):
    containers: Annotated[list[Container], Field(min_length=1)]
    resources: Resources | None = None
    restart_policy: Literal["Never", "OnFailure"] = "Never"
    active_deadline_seconds: Seconds | None = None


class PodTemplate(Part):
    metadata: Metadata = Metadata()
    spec: Pod


class JobSpec(Part):
    template: PodTemplate
    backoff_limit: Count = 6
    active_deadline_seconds: Seconds | None = None
    ttl_seconds_after_finished: Count | None = None
    suspend: StrictBool = False
    parallelism: Count = 1
    completions: Count = 1


class JobTemplate(Part):
    metadata: Metadata = Metadata()
    spec: JobSpec


class CronJobSpec(Part):
    schedule: str
    job_template: JobTemplate
    time_zone: str | None = None
    starting_deadline_seconds: Count | None = None
    concurrency_policy: Literal["Allow", "Forbid", "Replace"] = "Allow"
    suspend: StrictBool = False


class Workload(Part):
    metadata: Metadata
    spec: Any
    status: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_named(self) -> Self:
        if not (self.metadata.name or self.metadata.generate_name):
            raise ValueError("metadata needs a name, or generateName")
        return self


class Note(NamedTuple):
    place: Place
    verdict: Literal["changed", "dropped"]
    what: str


@dataclass(frozen=True, slots=True)
class Notes:
    """Takes notes on the fields under one place."""

    place: Place = ()
    taken: list[Note] = field(default_factory=list)

    def under(self, *steps: str | int) -> "Notes":
        return Notes((*self.place, *steps), self.taken)

    def changed(self, name: str, what: str) -> None:
        self.taken.append(Note((*self.place, name), "changed", what))

    def dropped(self, name: str, what: str) -> None:
        self.taken.append(Note((*self.place, name), "dropped", what))

    def drop_extras(
        self, part: Part, reasons: dict[str, str], harmless: dict[str, Any] | None = None
    ) -> None:
        """No field goes without a word, unless it has a value that says nothing."""
        for name, value in (part.model_extra or {}).items():
            if value not in (harmless or {}).get(name, ()):
                self.dropped(name, reasons.get(name, "Treadle has nothing like it"))
