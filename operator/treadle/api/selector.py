"""Kubernetes label selectors."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from treadle.api.base import ApiModel


class LabelRequirement(ApiModel):
    key: str
    """The label key that the requirement applies to."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """The relationship of the label to `values`: `In`, `NotIn`, `Exists` or `DoesNotExist`."""
    values: list[str] = Field(default_factory=list)
    """The label values to compare with. Required for `In` and `NotIn`, and not allowed for the other
    operators."""

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if bool(self.values) != (self.operator in ("In", "NotIn")):
            raise ValueError("values must be set for In and NotIn, and must be empty for other operators")
        return self

    def matches(self, labels: Mapping[str, str]) -> bool:
        if self.operator in ("In", "NotIn"):
            return (labels.get(self.key) in self.values) == (self.operator == "In")
        return (self.key in labels) == (self.operator == "Exists")

    def __str__(self) -> str:
        if self.operator in ("In", "NotIn"):
            return f"{self.key} {self.operator.lower()} ({','.join(self.values)})"
        return self.key if self.operator == "Exists" else f"!{self.key}"


class LabelSelector(ApiModel):
    match_labels: dict[str, str] = Field(default_factory=dict)
    """The labels that a Task must have, with exactly these values."""
    match_expressions: list[LabelRequirement] = Field(default_factory=list)
    """A list of label requirements. A Task must meet all of them."""

    def matches(self, labels: Mapping[str, str]) -> bool:
        has_labels = self.match_labels.items() <= labels.items()
        return has_labels and all(requirement.matches(labels) for requirement in self.match_expressions)

    def __str__(self) -> str:
        """Formats the selector as `kubectl get -l` accepts it."""
        equalities = (f"{key}={value}" for key, value in sorted(self.match_labels.items()))
        return ",".join((*equalities, *map(str, self.match_expressions)))
