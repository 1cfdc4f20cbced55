"""A Task that is not saved yet: a checked value, made without a cluster."""

import re
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, TypedDict, Unpack

from pydantic import ValidationError

from treadle.api import names
from treadle.api.base import format_validation_error
from treadle.api.fields import RESOURCE_NAME_PATTERN
from treadle.api.limits import truncate
from treadle.api.schedule import Schedule
from treadle.api.task import ObjectRef, Task, TaskSpec
from treadle.api.workflow import Batch, Dependency, ForEach, Stage
from treadle.client.errors import InvalidError
from treadle.sdk.outcomes import storable

DEFAULT_TTL = timedelta(days=1)

TaskRef = str | Task
"""A Task, or its name."""
DependencyLike = TaskRef | Dependency | Mapping[str, Any]


class TaskFields(TypedDict, total=False):
    """A Task's name, labels and annotations, and the fields of its spec."""

    name: str | None
    labels: Mapping[str, str]
    annotations: Mapping[str, str]
    params_from: Mapping[str, str] | None
    stages: Sequence[Stage | Mapping[str, Any]] | None
    restart_from: str
    for_each: ForEach | Mapping[str, Any] | None
    depends_on: Sequence[DependencyLike] | None
    batch: Batch | Mapping[str, Any] | None
    initial_state: object
    run_at: datetime | str | None
    start_by: datetime | str | None
    finish_by: datetime | str | None
    schedule: Schedule | Mapping[str, Any] | None
    triggers: Sequence[str] | None
    cost: int | str | None
    priority: int | str | None
    timeout: timedelta | str | None
    max_attempts: int | None
    on_worker_loss: str | None
    suspend: bool
    cancel: bool
    rerun: str
    ttl_after_finished: timedelta | str | None
    scopes: Sequence[str] | None
    object_ref: ObjectRef | Mapping[str, str] | None


@dataclass(frozen=True, slots=True)
class Draft:
    """Make one with `task`. Its spec remembers which fields were stated."""

    spec: TaskSpec = field(default_factory=TaskSpec)
    name: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    annotations: Mapping[str, str] = field(default_factory=dict)

    def but(
        self, task_type: str | None = None, params: object = None, **fields: Unpack[TaskFields]
    ) -> "Draft":
        """A copy with these fields in place of its own."""
        given = {"task_type": task_type, "params": params}
        changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        changes.update(fields)
        name = changes.pop("name", self.name)
        labels = _texts(changes.pop("labels", self.labels), "labels")
        annotations = _texts(changes.pop("annotations", self.annotations), "annotations")
        if names.CREATOR_ANNOTATION in annotations:
            raise InvalidError(f"annotations: leave out {names.CREATOR_ANNOTATION}, which the client sets")
        spec = _changed(self.spec, changes) if changes else self.spec
        return Draft(spec, None if name is None else name_of(name), labels, annotations)

    def named(self) -> "Draft":
        """With a generated name if it has none. Nobody will look that up for long, so it gets a TTL too."""
        if self.name:
            return self
        name = names.name_with_suffix(self.spec.task_type or "task", secrets.token_hex(6))
        if "ttl_after_finished" in self.spec.model_fields_set:
            return self.but(name=name)
        return self.but(name=name, ttl_after_finished=DEFAULT_TTL)

    @property
    def required_name(self) -> str:
        if self.name is None:
            raise InvalidError("name: is required, to tell which Task is meant")
        return self.name


def task(task_type: str | Draft | None = None, params: object = None, **fields: Unpack[TaskFields]) -> Draft:
    """A draft. `params` is a dict, a pydantic model or a dataclass. Stages and joins have no `task_type`."""
    if isinstance(task_type, Draft):
        return task_type.but(None, params, **fields)
    return Draft().but(task_type, params, **fields)


def name_of(ref: TaskRef) -> str:
    """Checked, since it becomes part of a URL."""
    name = ref.metadata.name if isinstance(ref, Task) else ref
    if not (isinstance(name, str) and len(name) <= 253 and re.fullmatch(RESOURCE_NAME_PATTERN, name)):
        raise InvalidError(
            f"name: {truncate(repr(name), 80)} must be at most 253 lower-case letters, digits, '-' and '.', "
            "with a letter or a digit at each end"
        )
    return name


def names_of(refs: Iterable[TaskRef]) -> list[str]:
    """In order, each once."""
    return list(dict.fromkeys(map(name_of, _several(refs, "tasks"))))


def dependencies(entries: Iterable[DependencyLike]) -> list[Dependency]:
    return _changed(TaskSpec(), {"depends_on": entries}).depends_on or []


def plain(value: object, what: str) -> Any:
    try:
        return storable(value, what)
    except ValueError as error:
        raise InvalidError(str(error)) from None


def _changed(spec: TaskSpec, changes: Mapping[str, Any]) -> TaskSpec:
    stated = {key: getattr(spec, key) for key in spec.model_fields_set}
    try:
        return TaskSpec.model_validate(stated | {key: _spelt_out(key, changes[key]) for key in changes})
    except ValidationError as error:
        raise InvalidError(format_validation_error(error)) from None


def _spelt_out(key: str, value: Any) -> Any:
    if key in ("params", "initial_state"):
        return plain(value, key)
    if key == "depends_on" and value is not None:
        entries = _several(value, key)
        return [{"name": name_of(each)} if isinstance(each, str | Task) else each for each in entries]
    if key == "stages" and value is not None:
        return [
            {**stage, "params": plain(stage.get("params"), f"stages.{index}.params")}
            if isinstance(stage, Mapping)
            else stage
            for index, stage in enumerate(_several(value, key))
        ]
    return value


def _several(value: Any, what: str) -> list[Any]:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise InvalidError(f"{what}: must be a list; put a single one in brackets")
    return list(value)


def _texts(value: object, what: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InvalidError(f"{what}: must be a dict of strings")
    for key, text in value.items():
        if not (isinstance(key, str) and isinstance(text, str)):
            raise InvalidError(f"{what}.{key}: the key and the value must be strings")
    return dict(value)
