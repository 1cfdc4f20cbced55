"""The parts of a Task's status that follow stages, dependencies and bulk work."""

from typing import Annotated, Any, NamedTuple

from pydantic import Field, WithJsonSchema

from treadle.api.base import StatusModel
from treadle.api.fields import JsonObject, JsonValue, Time
from treadle.api.workflow import Stage

SKIPPED = "Skipped"

_OPEN = {"x-kubernetes-preserve-unknown-fields": True}
_OPEN_LIST = WithJsonSchema({"type": "array", "items": {"type": "object", **_OPEN}})
_ROWS_OF_INTEGERS = WithJsonSchema(
    {"type": "array", "items": {"type": "array", "items": {"type": "integer"}}}
)


class StageStatus(StatusModel):
    name: str
    """The stage's name."""
    phase: str = "Pending"
    """As for a Task, or `Skipped`."""
    task_type: str | None = None
    """The type that does its work."""
    attempts: int | None = None
    """The attempts that it has spent."""
    failures: int | None = None
    """Those of them that failed, which count against `maxAttempts`."""
    started_at: Time | None = None
    """When its turn came."""
    finished_at: Time | None = None
    """When it ended."""
    result: JsonValue = None
    """Its result."""


class StagePlan(StatusModel):
    stages: Annotated[tuple[Stage, ...], _OPEN_LIST]
    """The stages as they were when the run began."""
    params: JsonObject | None = None
    """The Task's params then, with its `paramsFrom`."""
    current: int = 0
    """The place of the stage whose turn it is, from 0."""
    generation: int
    """Of the spec that this was taken from."""
    work_hash: str
    """A digest of that spec's work."""
    state: JsonObject | None = None
    """The state that the stages have left so far. It is stored when the run succeeds."""
    state_version: int | None = None
    """Its version."""
    asked: JsonObject | None = None
    """What their results have asked for after the run: `runAt`, `schedule`, `suspend`, `delete`."""


class EvaluatedInputs(StatusModel):
    params: JsonObject
    """What the work is given."""
    items: Annotated[list[Any] | None, WithJsonSchema(_OPEN)] = None
    """What `forEach.items` gave."""
    max_failed: int | None = None
    """From `forEach`, and set only for that."""
    task_type: str
    """The type that they are for."""
    revision: str
    """The versions of that type and of the Task that they were worked out from."""
    work_hash: str
    """A digest of the Task's work then."""


class ConsumedMessage(StatusModel):
    digest: str
    """Of the message and its id."""
    run_id: str
    """The run that consumed it."""


class DependencyResults(StatusModel):
    total: int = 0
    """How many Tasks it depended on, by name and by selector."""
    succeeded: int = 0
    """How many of them succeeded."""
    failed: int = 0
    """How many failed or were cancelled."""
    incomplete: bool = False
    """Some are left out of `tasks`, which holds 256 KiB."""
    tasks: JsonObject = Field(default_factory=dict)
    """The `phase`, `result` and `error` of each, by name. Dropped when the run ends."""


class ItemRange(NamedTuple):
    """Neighbouring items that have had the same number of attempts."""

    start: int
    end: int
    attempts: int = 0
    not_before: int = 0
    """In milliseconds since 1970."""


class ItemFailure(StatusModel):
    index: int
    """The item's place, from 0."""
    error: str
    """The start of its last error."""


class ItemProgress(StatusModel):
    total: int
    """How many items there are."""
    succeeded: int = 0
    """How many have succeeded."""
    failed: int = 0
    """How many have failed, with all their attempts."""
    failures: tuple[ItemFailure, ...] = ()
    """The first ten of those."""
    todo: Annotated[tuple[ItemRange, ...], _ROWS_OF_INTEGERS] = ()
    """The unfinished items, in ranges: first, past the last, attempts spent, and the next attempt's time."""
    chunk_size: int = 1
    """How many go to a worker at a time."""
    lost_workers: tuple[str, ...] = ()
    """The workers that were lost with some of them, since any last succeeded."""
    checkpoint_at: Time | None = None
    """When this was written."""
