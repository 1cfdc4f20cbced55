"""State from run to run: its versions, their schemas, and the way up from each to the next."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

from treadle.api.base import copy_with
from treadle.api.limits import check_json_limits, compact_json
from treadle.api.names import short_hash
from treadle.api.task import Task
from treadle.api.task_status import TaskStatus
from treadle.api.task_type import StateSchema
from treadle.core.expressions.budget import NeedsBackgroundEvaluationError, OverBudgetError, StepBudget
from treadle.core.expressions.cel import Expression, ExpressionError
from treadle.core.task_types.json_schemas import SchemaValidator

TaskState = dict[str, Any]

_MIGRATIONS_REMEMBERED = 256


class StateError(Exception):
    pass


class _Version(NamedTuple):
    number: int
    schema: SchemaValidator
    up: Expression | None


class StateMigrator:
    def __init__(self, declared: Sequence[StateSchema]) -> None:
        """Raises a ValueError that names what is wrong with them."""
        self._versions = sorted(
            (_compile(entry, f"spec.stateSchemas.{i}") for i, entry in enumerate(declared)),
            key=lambda v: v.number,
        )
        self._migrated: OrderedDict[str, TaskState | str] = OrderedDict()
        """Each result or fault, since a Task is decided many times before its new state is stored."""

    def for_next_attempt(
        self, task: Task, status: TaskStatus, *, in_background: bool
    ) -> tuple[TaskState, int | None]:
        """The Task's state under the latest version, and that version's number."""
        if status.plan and status.plan.state is not None:
            status = copy_with(status, state=status.plan.state, state_version=status.plan.state_version)
        stored = status.state is not None
        state = status.state if status.state is not None else task.spec.initial_state or {}
        if not self._versions:
            return state, None
        latest = self._versions[-1].number
        if not (stored or state):
            return state, latest
        what = "status.state" if stored else "spec.initialState"
        number = status.state_version if stored and status.state_version else self._guess(state, what)
        if number > latest:
            raise StateError(
                f"status.state is of version {number}, and the type's latest is {latest}. "
                "Restore that version, or reset the Task."
            )
        return (state if number == latest else self._migrate(state, number, what, in_background)), latest

    def _migrate(self, state: TaskState, number: int, what: str, in_background: bool) -> TaskState:
        key = short_hash(what, str(number), compact_json(state), length=32)
        if (outcome := self._migrated.get(key)) is None:
            budget, outcome = StepBudget.for_decision(in_background=in_background), state
            try:
                for version in (version for version in self._versions if version.number > number):
                    outcome = state = _up(version, state, what, budget)
            except OverBudgetError:
                if not in_background:
                    raise NeedsBackgroundEvaluationError from None
                outcome = f"The `up` of the type's stateSchemas takes too many steps for {what}; simplify it"
            except StateError as error:
                outcome = str(error)
            self._migrated[key] = outcome
            if len(self._migrated) > _MIGRATIONS_REMEMBERED:
                self._migrated.popitem(last=False)
        if isinstance(outcome, str):
            raise StateError(outcome)
        return outcome

    def fault(self, state: TaskState, number: int | None) -> str | None:
        """What keeps a state from being stored. `number` is the version that its attempt was given."""
        if not self._versions:
            return None
        version = next(
            (version for version in self._versions if version.number == number), self._versions[-1]
        )
        fault = version.schema.fault(state, "state")
        return fault and f"{fault} (by version {version.number} of the type's stateSchemas)"

    def _guess(self, state: TaskState, what: str) -> int:
        """State with no version is of the newest that it meets, or else from before the first."""
        for version in reversed(self._versions):
            if not version.schema.fault(state, what):
                return version.number
        if self._versions[0].up:
            return 0
        raise StateError(f"{self._versions[-1].schema.fault(state, what)} (by the type's stateSchemas)")


def _compile(entry: StateSchema, where: str) -> _Version:
    try:
        up = Expression(entry.up) if entry.up else None
    except ExpressionError as error:
        raise ValueError(f"{where}.up {error}") from None
    return _Version(entry.version, SchemaValidator(entry.json_schema or {}, f"{where}.schema"), up)


def _up(version: _Version, state: TaskState, what: str, budget: StepBudget) -> TaskState:
    step = f"{what} cannot be brought up to version {version.number} of the type's stateSchemas"
    try:
        newer = check_json_limits(version.up.evaluate({"state": state}, budget)) if version.up else state
    except ExpressionError as error:
        raise StateError(f"{step}: its `up` {error}") from None
    except ValueError as error:
        raise StateError(f"{step}: what its `up` gives {error}") from None
    if not isinstance(newer, dict):
        raise StateError(f"{step}: its `up` must give a map")
    if fault := version.schema.fault(newer, "state"):
        raise StateError(f"{step}: {fault}")
    return newer
