"""A Task's expressions, worked out into the params and items that its work is given."""

from collections.abc import Mapping
from typing import Any

from treadle.api.base import copy_with
from treadle.api.limits import (
    MAX_GATHERED_BYTES,
    MAX_JSON_BYTES,
    MAX_JSON_DEPTH,
    check_json_limits,
    compact_json,
    truncate,
)
from treadle.api.task_status import Phase, TaskStatus
from treadle.api.workflow import ForEach
from treadle.api.workflow_status import DependencyResults, EvaluatedInputs, ItemProgress, ItemRange
from treadle.core.expressions.budget import NeedsBackgroundEvaluationError, OverBudgetError, StepBudget
from treadle.core.expressions.cel import ExpressionError, compile_expression
from treadle.core.status.runs import due_time
from treadle.core.task.decision import Snapshot


class InputError(Exception):
    """Names the expression's place in the spec, and what is wrong."""


class InputEvaluator:
    """The expressions of one decision, which share a budget."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._at = snapshot
        self._budget = StepBudget.for_decision(in_background=snapshot.in_background)

    def value(self, text: str, place: str, status: TaskStatus, kind: type = object) -> Any:
        try:
            value = compile_expression(text, self._budget).evaluate(self._variables(status), self._budget)
        except ExpressionError as error:
            raise InputError(f"{place} {error}") from None
        except OverBudgetError:
            if not self._at.in_background:
                raise NeedsBackgroundEvaluationError from None
            raise InputError(
                f"{place} takes too many steps; simplify it, or do that work in a handler"
            ) from None
        if not isinstance(value, kind):
            wanted = {bool: "true or false", str: "a string", list: "a list"}[kind]
            raise InputError(f"{place} must give {wanted}, and gave {truncate(repr(value), 80)}")
        return value

    def params(
        self,
        literal: dict[str, Any] | None,
        expressions: Mapping[str, str] | None,
        place: str,
        status: TaskStatus,
    ) -> dict[str, Any]:
        params = literal or {}
        for path, text in sorted((expressions or {}).items()):
            value = self.value(text, f"{place}.paramsFrom[{compact_json(truncate(path, 80))}]", status)
            params = _with_value(params, path.split(".", MAX_JSON_DEPTH), value)
        return _limited(params, f"{place}.paramsFrom", MAX_JSON_BYTES) if expressions else params

    def _variables(self, status: TaskStatus) -> dict[str, Any]:
        snapshot, plan = self._at, status.plan
        task, stage = snapshot.task, status.stage
        type_name = task.type_name(status) or (stage.task_type if stage else None)
        task_type = snapshot.find_type(type_name) if type_name else None
        dependencies = status.dependencies or DependencyResults()
        states = (plan.state if plan else None, status.state, task.spec.initial_state)
        state: dict[str, Any] = next((state for state in states if state is not None), {})
        return {
            "params": (plan.params if plan else task.spec.params) or {},
            "state": task_type.states.for_next_attempt(task, status, in_background=snapshot.in_background)[0]
            if task_type
            else state,
            "values": (task_type.source.spec.values if task_type else None) or {},
            "task": {
                "name": task.metadata.name,
                "namespace": task.metadata.namespace,
                "labels": dict(task.labels),
                "creator": task.creator or "",
                "runId": status.run_id,
                "scheduledAt": due_time(task, status).isoformat().replace("+00:00", "Z"),
                "dependencies": dependencies.model_dump(
                    include={"total", "succeeded", "failed", "incomplete"}
                ),
            },
            "deps": dependencies.tasks,
            "stages": {done.name: done.result for done in (status.stages or ())[: plan.current]}
            if plan
            else {},
        }


def with_inputs(snapshot: Snapshot, status: TaskStatus, evaluator: InputEvaluator) -> TaskStatus:
    """They are stored, so that every attempt, on any runner, is given the same."""
    task, stage, type_name = snapshot.task, status.stage, snapshot.task.type_name(status)
    assert type_name
    work = stage or task.spec
    if not (stage or work.params_from or work.for_each):
        return copy_with(status, inputs=None) if status.inputs else status
    if status.inputs and _still_hold(snapshot, status, status.inputs):
        return status
    place = stage_field_path(status) if stage else "spec"
    inputs = EvaluatedInputs(
        params=evaluator.params(work.params, work.params_from, place, status),
        task_type=type_name,
        revision=snapshot.revision,
        work_hash=task.work_hash,
    )
    if work.for_each is None:
        return copy_with(status, inputs=inputs)
    listed = _listed(work.for_each, f"{place}.forEach.items", status, evaluator)
    total = (work.for_each.count or 0) if listed is None else len(listed)
    return copy_with(
        status,
        inputs=copy_with(inputs, items=listed, max_failed=work.for_each.max_failed),
        items=ItemProgress(total=total, todo=(ItemRange(0, total),) if total else ()),
    )


def stage_field_path(status: TaskStatus) -> str:
    assert status.stage
    return f"spec.stages[{status.stage.name}]"


def _still_hold(snapshot: Snapshot, status: TaskStatus, inputs: EvaluatedInputs) -> bool:
    """Items that have begun keep their inputs, unless an edit is what a blocked Task was waiting for."""
    if inputs.revision == snapshot.revision:
        return True
    begun = (
        inputs.max_failed is not None and status.items is not None and status.items.checkpoint_at is not None
    )
    corrected = inputs.work_hash != snapshot.task.work_hash and snapshot.task.status.phase is Phase.BLOCKED
    return (
        begun
        and inputs.task_type == snapshot.task.type_name(status)
        and (status.plan is not None or not corrected)
    )


def _listed(for_each: ForEach, place: str, status: TaskStatus, evaluator: InputEvaluator) -> list[Any] | None:
    if for_each.items is None:
        return None
    listed: list[Any] = _limited(
        evaluator.value(for_each.items, place, status, list), place, MAX_GATHERED_BYTES
    )
    return listed


def _limited(value: Any, place: str, limit: int) -> Any:
    try:
        return check_json_limits(value, limit)
    except ValueError as error:
        raise InputError(f"What {place} gives {error}") from None


def _with_value(params: object, path: list[str], value: Any) -> dict[str, Any]:
    outer = params if isinstance(params, dict) else {}
    return outer | {path[0]: _with_value(outer.get(path[0]), path[1:], value) if path[1:] else value}
