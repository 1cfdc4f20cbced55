"""Drafts: Tasks that have been described and validated, but not yet created in a cluster."""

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
from treadle.sdk.outcomes import to_storable_json

_GENERATED_NAME_TTL = timedelta(days=1)

TaskRef = str | Task
"""A Task, or its name."""
DependencyLike = TaskRef | Dependency | Mapping[str, Any]
"""A Task, its name, or a full entry of `spec.dependsOn`."""


class TaskFields(TypedDict, total=False):
    """The keyword arguments that describe a Task: name, labels, annotations and the fields of its spec."""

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
    """An immutable description of a Task that has not been created yet. Build one with `task`.

    A draft records which spec fields were set explicitly, and `ensure_scheduled` updates only those.
    """

    spec: TaskSpec = field(default_factory=TaskSpec)
    name: str | None = None
    """The Task's name. If it is None, `schedule` and `insert` generate one."""
    labels: Mapping[str, str] = field(default_factory=dict)
    annotations: Mapping[str, str] = field(default_factory=dict)

    def but(
        self, task_type: str | None = None, params: object = None, **fields: Unpack[TaskFields]
    ) -> "Draft":
        """Returns a copy with the given fields replaced, as in `draft.but(priority="High")`.

        The arguments are those of `task`. `params`, `labels` and `annotations` are replaced, not merged.
        Raises `InvalidError` if a field is invalid.
        """
        positional = {"task_type": task_type, "params": params}
        changes: dict[str, Any] = {key: value for key, value in positional.items() if value is not None}
        changes.update(fields)
        name = changes.pop("name", self.name)
        labels = _require_string_dict(changes.pop("labels", self.labels), "labels")
        annotations = _require_string_dict(changes.pop("annotations", self.annotations), "annotations")
        if names.CREATOR_ANNOTATION in annotations:
            raise InvalidError(f"annotations: leave out {names.CREATOR_ANNOTATION}, which the client sets")
        spec = _copy_spec_with(self.spec, changes) if changes else self.spec
        return Draft(spec, None if name is None else validated_name(name), labels, annotations)

    def named(self) -> "Draft":
        """Returns this draft if it has a name, and otherwise a copy with a generated name.

        The copy also gets a `ttl_after_finished` of one day, unless that field was set explicitly, so that
        one-off Tasks do not accumulate.
        """
        if self.name:
            return self
        name = names.name_with_suffix(self.spec.task_type or "task", secrets.token_hex(6))
        if "ttl_after_finished" in self.spec.model_fields_set:
            return self.but(name=name)
        return self.but(name=name, ttl_after_finished=_GENERATED_NAME_TTL)

    @property
    def required_name(self) -> str:
        """The draft's name. Raises `InvalidError` if it has none."""
        if self.name is None:
            raise InvalidError("name: is required to identify the Task")
        return self.name


def task(task_type: str | Draft | None = None, params: object = None, **fields: Unpack[TaskFields]) -> Draft:
    """Builds a `Draft` of a Task. This needs no cluster.

        task("send-invoice", {"number": 17}, priority="High", depends_on=["fetch"])

    Args:
        task_type: The name of a TaskType, or another draft to copy. Leave it out for a Task that has
            `stages`, or for one that only waits for its dependencies.
        params: The Task's input, as a dict, a pydantic model or a dataclass.
        **fields: `name`, `labels`, `annotations`, and any field of the Task's spec in snake case.
            `depends_on` also accepts Tasks and plain names.

    Raises:
        InvalidError: A field is unknown or invalid. The message names the field.
    """
    if isinstance(task_type, Draft):
        return task_type.but(None, params, **fields)
    return Draft().but(task_type, params, **fields)


def validated_name(ref: TaskRef) -> str:
    """Returns the Task's name. The name is validated because it becomes part of a URL."""
    name = ref.metadata.name if isinstance(ref, Task) else ref
    if not (isinstance(name, str) and len(name) <= 253 and re.fullmatch(RESOURCE_NAME_PATTERN, name)):
        raise InvalidError(
            f"name: {truncate(repr(name), 80)} must be at most 253 lower-case letters, digits, '-' and '.', "
            "with a letter or a digit at each end"
        )
    return name


def unique_task_names(refs: Iterable[TaskRef]) -> list[str]:
    """Returns the validated names in their original order, without duplicates."""
    return list(dict.fromkeys(map(validated_name, _require_list(refs, "tasks"))))


def parse_dependencies(entries: Iterable[DependencyLike]) -> list[Dependency]:
    return _copy_spec_with(TaskSpec(), {"depends_on": entries}).depends_on or []


def to_json_field(value: object, field_name: str) -> Any:
    """Converts a value to plain JSON data. Raises `InvalidError` if a Task cannot store it."""
    try:
        return to_storable_json(value, field_name)
    except ValueError as error:
        raise InvalidError(str(error)) from None


def _copy_spec_with(spec: TaskSpec, changes: Mapping[str, Any]) -> TaskSpec:
    fields = {key: getattr(spec, key) for key in spec.model_fields_set}
    try:
        return TaskSpec.model_validate(fields | {key: _normalize_field(key, changes[key]) for key in changes})
    except ValidationError as error:
        raise InvalidError(format_validation_error(error)) from None


def _normalize_field(key: str, value: Any) -> Any:
    """Converts the shorthand that `task` accepts, such as dataclasses and plain names, to the spec's form."""
    if key in ("params", "initial_state"):
        return to_json_field(value, key)
    if key == "depends_on" and value is not None:
        entries = _require_list(value, key)
        return [{"name": validated_name(ref)} if isinstance(ref, str | Task) else ref for ref in entries]
    if key == "stages" and value is not None:
        return [_normalize_stage(index, stage) for index, stage in enumerate(_require_list(value, key))]
    return value


def _normalize_stage(index: int, stage: Any) -> Any:
    if not isinstance(stage, Mapping):
        return stage
    return {**stage, "params": to_json_field(stage.get("params"), f"stages.{index}.params")}


def _require_list(value: Any, field_name: str) -> list[Any]:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise InvalidError(f"{field_name}: must be a list, even if there is only one entry")
    return list(value)


def _require_string_dict(value: object, field_name: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InvalidError(f"{field_name}: must be a dict of strings")
    for key, text in value.items():
        if not (isinstance(key, str) and isinstance(text, str)):
            raise InvalidError(f"{field_name}.{key}: the key and the value must be strings")
    return dict(value)
