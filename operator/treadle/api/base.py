"""What all the models have in common: naming, metadata, conditions and readable errors."""

from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from treadle.api.fields import Time
from treadle.api.limits import truncate

if TYPE_CHECKING:
    # mypy checks the names and types of the fields in a call of `replace`, but not of `model_copy`.
    from dataclasses import replace as copy_with
else:

    def copy_with(model, /, **changes):
        """Returns a copy of a frozen model in which the given fields are changed."""
        return model.model_copy(update=changes)


@lru_cache(maxsize=1024)
def _shared_set(fields: frozenset[str]) -> set[str]:
    """Frozen models never change it, and a copy of one gets its own."""
    return set(fields)


class Model(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        validate_by_name=True,
    )

    def share_fields_set(self) -> Self:
        """For a cache. pydantic keeps a set of the stated fields in each model, a third of its size."""
        stated = frozenset(self.__pydantic_fields_set__)
        object.__setattr__(self, "__pydantic_fields_set__", _shared_set(stated))
        return self

    def manifest(self) -> dict[str, Any]:
        """The model as the API server takes it."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


class StatusModel(Model):
    """Written by a program, perhaps a newer one, so unknown fields are kept as they are."""

    model_config = ConfigDict(extra="allow")


class PassthroughModel(Model):
    """A piece of Kubernetes' own API, of which Treadle reads a few fields and hands on the rest."""

    model_config = ConfigDict(extra="allow", json_schema_extra={"x-kubernetes-preserve-unknown-fields": True})


class Metadata(Model):
    model_config = ConfigDict(extra="ignore")

    name: str
    namespace: str
    uid: str
    resource_version: str
    generation: int
    creation_timestamp: datetime
    deletion_timestamp: datetime | None = None


class Condition(StatusModel):
    type: str
    """What the condition is about."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """The cause, in one word."""
    message: str = ""
    """The cause, in a sentence."""
    last_transition_time: Time
    """When `status` last changed."""
    observed_generation: int | None = None
    """The generation of the spec that this was worked out from."""


def conditions_field() -> Any:
    return Field(
        default=(),
        json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    )


def format_validation_error(error: ValidationError, *prefix: str) -> str:
    """One line that names each bad field and says what is wrong with it."""
    faults = []
    for fault in error.errors(include_input=False, include_url=False):
        path = ".".join(map(str, (*prefix, *fault["loc"])))
        what = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            what = "is not a field that this release of Treadle knows"
        faults.append(f"{path}: {what}" if path else what)
    return truncate("; ".join(faults))


class SpecModel(Model):
    @classmethod
    def parse_valid_fields(cls, raw: Mapping[str, Any]) -> tuple[Self, str | None]:
        """The spec without its bad fields, and what was wrong with them.

        What is left still counts: a Task with oversized params can be cancelled.
        """
        try:
            return cls.model_validate(raw), None
        except ValidationError as error:
            bad = {fault["loc"][0] for fault in error.errors(include_input=False)}
            rest = {field: value for field, value in raw.items() if field not in bad}
            return cls.model_validate(rest), format_validation_error(error, "spec")
