"""The parts of a Task's spec that make workflows: stages, dependencies, batches and bulk work."""

from enum import StrEnum
from typing import Annotated, Any, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from treadle.api.base import Model
from treadle.api.fields import BoundedObject, Duration, Expression, PositiveDuration, ResourceName, cel_rule
from treadle.api.limits import MAX_STAGES_BYTES, json_size
from treadle.api.selector import Selector

MAX_ITEMS = 10_000_000
MAX_RELATED = 10_000

_NAME_OR_SELECTOR = "give either name, or selector with count"
_EMPTY_SELECTOR = "selector must have matchLabels or matchExpressions; an empty one would match every Task"
_COUNT_OR_ITEMS = "give exactly one of count and items"
_ONE_KIND = "give exactly one of taskType, taskTypeFrom, sleep and waitForMessage"
_ONLY_FOR_WORK = "params, paramsFrom, timeout and forEach are for a stage with taskType or taskTypeFrom"


def _checked_by(*rules: dict[str, Any]) -> ConfigDict:
    return ConfigDict(json_schema_extra={"x-kubernetes-validations": [*rules]})


def _paths_are_whole(expressions: dict[str, str]) -> dict[str, str]:
    if (broken := next((path for path in expressions if "" in path.split(".")), None)) is not None:
        raise ValueError(f"the key {broken[:80]!r} has an empty part; write it as name or outer.inner")
    return expressions


ParamsFrom = Annotated[dict[str, Expression], Field(max_length=64), AfterValidator(_paths_are_whole)]
StageName = Annotated[str, Field(max_length=63, pattern="^[A-Za-z0-9]([-A-Za-z0-9_]*[A-Za-z0-9])?$")]


class Require(StrEnum):
    SUCCEEDED = "Succeeded"
    FINISHED = "Finished"


class RestartFrom(StrEnum):
    CURRENT = "Current"
    FIRST = "First"


class Dependency(Model):
    model_config = _checked_by(
        cel_rule(
            "has(self.name) != has(self.selector) && has(self.selector) == has(self.count)", _NAME_OR_SELECTOR
        )
    )

    name: ResourceName | None = None
    """A Task in this namespace. It may be applied later."""
    selector: Selector | None = None
    """A Kubernetes label selector. Every other Task that matches is waited for."""
    count: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    """With `selector`: how many must match, at least."""
    require: Require = Require.SUCCEEDED
    """`Succeeded` (the default; a dependency that fails cancels this Task), or `Finished` in any way."""
    optional: bool = False
    """What is missing counts as met. Otherwise it is waited for."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        by_selector = self.selector is not None
        if (self.name is not None) == by_selector or by_selector != (self.count is not None):
            raise ValueError(_NAME_OR_SELECTOR)
        if self.selector and not (self.selector.match_labels or self.selector.match_expressions):
            raise ValueError(_EMPTY_SELECTOR)
        return self


class Batch(Model):
    name: ResourceName
    """The same for all members, and used for no other batch while they exist."""
    size: Annotated[int, Field(ge=1, le=MAX_RELATED)]
    """How many members there are."""


class ForEach(Model):
    model_config = _checked_by(cel_rule("has(self.count) != has(self.items)", _COUNT_OR_ITEMS))

    count: Annotated[int, Field(ge=0, le=MAX_ITEMS)] | None = None
    """The items are the numbers from 0 up to this, without it. At most 10 million."""
    items: Expression | None = None
    """A CEL expression that gives the list of items, of at most 256 KiB."""
    max_failed: Annotated[int, Field(ge=0)] = 0
    """The work fails when more items than this have. Default: 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.count is None) == (self.items is None):
            raise ValueError(_COUNT_OR_ITEMS)
        return self


class WaitForMessage(Model):
    timeout: PositiveDuration | None = None
    """The run fails if no message has come by then. Default: no limit."""


class Stage(Model):
    model_config = _checked_by(
        cel_rule(
            "[has(self.taskType), has(self.taskTypeFrom), has(self.sleep), has(self.waitForMessage)]"
            ".exists_one(x, x)",
            _ONE_KIND,
        ),
        cel_rule(
            "!(has(self.sleep) || has(self.waitForMessage))"
            " || !(has(self.params) || has(self.paramsFrom) || has(self.timeout) || has(self.forEach))",
            _ONLY_FOR_WORK,
        ),
    )

    name: StageName
    """Later stages read its result as `stages.<name>`."""
    when: Expression | None = None
    """A CEL condition. If it is false the stage is skipped, with a null result."""
    task_type: ResourceName | None = None
    """The TaskType that does this stage's work."""
    task_type_from: Expression | None = None
    """A CEL expression that gives that type's name."""
    params: BoundedObject | None = None
    """The work's input. The Task's own params reach it only through `paramsFrom`."""
    params_from: ParamsFrom | None = None
    """Params worked out by CEL, as for a Task."""
    timeout: PositiveDuration | None = None
    """Overrides the type's `timeout`."""
    for_each: ForEach | None = None
    """Run the type, which must be pooled, once for each item."""
    sleep: Duration | None = None
    """Do nothing for this long."""
    wait_for_message: WaitForMessage | None = None
    """Wait for the annotation `message.treadle.dev/<name>`. Its JSON is the stage's result."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        kinds = (self.task_type, self.task_type_from, self.sleep, self.wait_for_message)
        if sum(kind is not None for kind in kinds) != 1:
            raise ValueError(_ONE_KIND)
        for_work = (self.params, self.params_from, self.timeout, self.for_each)
        if not (self.task_type or self.task_type_from) and any(field is not None for field in for_work):
            raise ValueError(_ONLY_FOR_WORK)
        return self


def _check_stages(stages: list[Stage]) -> list[Stage]:
    names = [stage.name for stage in stages]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"two are named {twice}; give each a name of its own")
    size = json_size([stage.manifest() for stage in stages])
    if size > MAX_STAGES_BYTES:
        raise ValueError(f"are {size} bytes together, over the limit of 128 KiB; make their params smaller")
    return stages


Stages = Annotated[
    list[Stage],
    Field(
        min_length=1,
        max_length=100,
        json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["name"]},
    ),
    AfterValidator(_check_stages),
]
