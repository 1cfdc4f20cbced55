"""The status transitions of a run, in the order in which they happen, and queries about the current run."""

from collections.abc import Set
from datetime import datetime
from typing import Any

from treadle.api.attempt import AttemptContext, AttemptReport
from treadle.api.base import copy_with
from treadle.api.limits import compact_json, truncate
from treadle.api.names import short_hash
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import DEFAULT_STATUS, Cause, Claim, Phase, RunRecord, TaskStatus
from treadle.api.task_type import TaskTypeSpec
from treadle.api.workflow_status import DependencyResults, EvaluatedInputs
from treadle.core.status import stage_plan

MAX_RUN_HISTORY = 5
"""The number of finished runs in `status.history`."""
_MAX_SUMMARY_LENGTH = 256
_NO_DEPENDENCIES = DependencyResults()
_SUSPENDED_BY_RESULT = Cause(
    reason=Reason.SUSPENDED_BY_RESULT, message="The last run succeeded and asked to suspend the Task."
)


# Transitions that can happen at any time.


def set_phase(status: TaskStatus, phase: Phase, cause: Cause, run_at: datetime | None = None) -> TaskStatus:
    """Sets the phase of the Task and of its current stage. `run_at` is when the Task is next due."""
    status = stage_plan.set_stage_phase(status, phase)
    return copy_with(status, phase=phase, reason=cause.reason, message=cause.message, run_at=run_at)


def hold_until_resumed(status: TaskStatus, cause: Cause) -> TaskStatus:
    return copy_with(status, hold=cause)


def record_observed_generation(task: Task, status: TaskStatus) -> TaskStatus:
    return copy_with(status, observed_generation=task.metadata.generation)


def record_work_hash(status: TaskStatus, work_hash: str) -> TaskStatus:
    """Records which version of the spec's work is dealt with. A different version can cause a rerun."""
    return copy_with(status, work_hash=work_hash)


def clear_revoked_claim(status: TaskStatus) -> TaskStatus:
    """Records that the revoked attempt has ended, so that the next attempt may start."""
    return copy_with(status, revoked=None)


# Transitions before a run starts.


def ensure_run_id(task: Task, status: TaskStatus) -> TaskStatus:
    return status if status.run_id else copy_with(status, run_id=_next_run_id(task, status))


def begin_next_run(task: Task, status: TaskStatus, scheduled_at: datetime | None) -> TaskStatus:
    """Sets up a new run. The result of the last run stays visible until the new one starts."""
    return copy_with(
        _clear_attempt_fields(status),
        scheduled_at=scheduled_at,
        started_at=None,
        finished_at=None,
        on_request=None,
        lost_workers=None,
        failed_starts=None,
        grown_cost=None,
        work_hash=None,
        closed=None,
        delete_requested=None,
        dependencies=None,
        phase=Phase.PENDING,
        attempts=0,
        run_id=_next_run_id(task, status),
    )


def mark_due(status: TaskStatus, due: datetime) -> TaskStatus:
    return copy_with(status, run_at=due)


def mark_pending(status: TaskStatus, cause: Cause) -> TaskStatus:
    """Sets the phase of a Task that is due, and keeps the time that `mark_due` recorded."""
    return set_phase(status, Phase.PENDING, cause, status.run_at)


def record_dependency_results(status: TaskStatus, results: DependencyResults | None) -> TaskStatus:
    """Stores new results, and discards the plan and the inputs that were computed from the old ones."""
    stages = None if status.plan else status.stages
    return copy_with(status, dependencies=results, inputs=None, plan=None, stages=stages)


def record_inputs(status: TaskStatus, inputs: EvaluatedInputs | None) -> TaskStatus:
    return copy_with(status, inputs=inputs)


def start_run(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    """Marks the run as started. A run that has already started keeps its start time."""
    # Stages and items keep running the version of the spec that they began with.
    pinned = status.plan or (status.inputs if status.items else None)
    return copy_with(
        _clear_previous_run_output(status),
        not_before=None,
        scheduled_at=run_due_time(task, status),
        started_at=status.started_at or now,
        work_hash=pinned.work_hash if pinned else task.work_hash,
    )


# Transitions that end a run, and those that follow its end.


def store_state(status: TaskStatus, state: dict[str, Any], version: int | None) -> TaskStatus:
    return copy_with(status, state=state, state_version=version)


def succeed_run(
    task: Task, status: TaskStatus, report: AttemptReport, cause: Cause, now: datetime
) -> TaskStatus:
    """Finishes the run, and records what the report asks to happen next."""
    status = copy_with(status, result=report.result, error=None)
    return copy_with(
        _finish_run(task, status, Phase.SUCCEEDED, cause, now),
        delete_requested=report.delete or None,
        not_before=report.run_at,
        hold=_SUSPENDED_BY_RESULT if report.suspend else None,
        pending_triggers=tuple(task.spec.triggers or ()) or None,
    )


def fail_run(
    task: Task, status: TaskStatus, cause: Cause, now: datetime, *, error: str | None, permanent: bool
) -> TaskStatus:
    """Finishes the run. A recurring Task continues with its next slot, unless the failure is `permanent`."""
    return copy_with(_finish_run(task, status, Phase.FAILED, cause, now, error), closed=permanent or None)


def cancel_run(task: Task, status: TaskStatus, cause: Cause, now: datetime) -> TaskStatus:
    if status.history and status.schedule and not status.scheduled_at:
        # A recurring Task that is between runs has no run to add to its history.
        return _set_final_phase(status, Phase.CANCELLED, cause, now)
    return _finish_run(task, status, Phase.CANCELLED, cause, now)


def cancel_for_failed_dependency(task: Task, status: TaskStatus, cause: Cause, now: datetime) -> TaskStatus:
    return copy_with(cancel_run(task, status, cause, now), closed=True, run_requested=None)


def clear_pending_triggers(status: TaskStatus) -> TaskStatus:
    """Records that every Task in `pendingTriggers` has been asked to run."""
    return copy_with(status, pending_triggers=None)


def set_unreported_runs(status: TaskStatus, run_ids: Set[str]) -> TaskStatus:
    """Marks exactly these runs in the history as still to be sent to the run webhook."""
    history = (copy_with(run, unreported=(run.run_id in run_ids) or None) for run in status.history or ())
    return copy_with(status, history=tuple(history))


def _finish_run(
    task: Task, status: TaskStatus, phase: Phase, cause: Cause, now: datetime, error: str | None = None
) -> TaskStatus:
    status = stage_plan.set_stage_phase(_clear_previous_run_output(status), phase, finished_at=now)
    error = error or status.error
    run = RunRecord(
        run_id=status.run_id or "",
        scheduled_at=now if status.schedule and not status.scheduled_at else run_due_time(task, status),
        started_at=status.started_at,
        finished_at=now,
        outcome=phase,
        attempts=status.attempts,
        result=summarize_result(status.result),
        error=error and truncate(error, _MAX_SUMMARY_LENGTH),
    )
    history = (run, *(status.history or ()))[:MAX_RUN_HISTORY]
    dependencies = status.dependencies and copy_with(status.dependencies, tasks={})
    status = _set_final_phase(status, phase, cause, now)
    return copy_with(status, error=error, history=history, dependencies=dependencies)


def _set_final_phase(status: TaskStatus, phase: Phase, cause: Cause, now: datetime) -> TaskStatus:
    status = _clear_attempt_fields(set_phase(status, phase, cause))
    return copy_with(status, hold=None, not_before=None, finished_at=now)


def _clear_attempt_fields(status: TaskStatus) -> TaskStatus:
    return copy_with(status, claim=None, offer=None, retry=None, run_at=None, plan=None, inputs=None)


def _clear_previous_run_output(status: TaskStatus) -> TaskStatus:
    """Removes what the previous run left in the status, unless the current run has already replaced it."""
    if status.started_at:
        return status
    stages = status.stages if status.plan else None
    items = status.items if has_items(status) else None
    return copy_with(status, result=None, error=None, exit_code=None, stages=stages, items=items)


def _next_run_id(task: Task, status: TaskStatus) -> str:
    return short_hash(task.metadata.uid, status.run_id or "", length=16)


# Queries, which change nothing.


def has_default_status(task: Task) -> bool:
    """Returns whether the status is still the CRD's default, which means that no replica has written it."""
    unobserved = task.status.observed_generation == DEFAULT_STATUS.observed_generation
    return unobserved and task.status.phase is Phase.PENDING


def is_recurring(task: Task, status: TaskStatus) -> bool:
    return task.spec.schedule is not None or status.schedule is not None


def is_permanently_cancelled(status: TaskStatus) -> bool:
    """A Task that was cancelled because a dependency failed can run again. Other cancelled Tasks cannot."""
    return status.phase is Phase.CANCELLED and status.reason != Reason.DEPENDENCY_FAILED


def has_items(status: TaskStatus) -> bool:
    """Returns whether the stored inputs are those of a `forEach`. Only such inputs have `maxFailed`."""
    return status.inputs is not None and status.inputs.max_failed is not None


def run_due_time(task: Task, status: TaskStatus) -> datetime:
    """Returns when the run first became due. This orders it in its queue and becomes its `scheduledAt`."""
    earliest = status.scheduled_at or task.metadata.creation_timestamp
    if status.on_request or status.schedule:
        return earliest
    return max(earliest, task.spec.run_at or earliest)


def get_task_claim(task: Task) -> Claim:
    assert task.status.claim, "only a claimed Task reaches a runner"
    return task.status.claim


def current_attempt_number(status: TaskStatus) -> int:
    """Returns the number of the claimed attempt, from 1. Each stage counts its own attempts."""
    return ((status.stage_status or status).attempts or 0) + 1


def get_attempt_params(task: Task) -> dict[str, Any]:
    """Returns the params that the work receives, including those that expressions computed."""
    return task.status.inputs.params if task.status.inputs else task.spec.params or {}


def build_attempt_context(task: Task, task_type: TaskTypeSpec) -> AttemptContext:
    """Returns the context that the work of the claimed attempt receives."""
    status, claim = task.status, get_task_claim(task)
    return AttemptContext(
        name=task.metadata.name,
        namespace=task.metadata.namespace,
        params=get_attempt_params(task),
        state=(status.state or {}) if claim.state is None else claim.state,
        values=task_type.values or {},
        dependencies=status.dependencies or _NO_DEPENDENCIES,
        creator=task.creator or "",
        stage=status.current_stage.name if status.current_stage else None,
        run_id=status.run_id or "",
        attempt=current_attempt_number(status),
        token=claim.token,
        scheduled_at=run_due_time(task, status),
        deadline=claim.started_at + claim.timeout,
        timeout_seconds=claim.timeout.total_seconds(),
    )


def summarize_result(result: object) -> object:
    """Returns a short result unchanged, and the start of the JSON text of a long one."""
    # Keys and numbers are written as the API server stores them, so a stored result has the same summary.
    text = compact_json(_convert_integral_floats(result), sort_keys=True)
    return result if len(text) <= _MAX_SUMMARY_LENGTH else truncate(text, _MAX_SUMMARY_LENGTH)


def _convert_integral_floats(value: object) -> object:
    """Turns 5.0 into 5 at any depth, as the API server does."""
    if isinstance(value, dict):
        return {key: _convert_integral_floats(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_convert_integral_floats(inner) for inner in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
