"""The steps of a run, each as a change to the status."""

from datetime import datetime
from typing import Any

from treadle.api.attempt import AttemptContext
from treadle.api.base import copy_with
from treadle.api.limits import compact_json, truncate
from treadle.api.names import short_hash
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import DEFAULT_STATUS, Cause, Claim, Phase, Progress, RunRecord, TaskStatus
from treadle.api.task_type import TaskTypeSpec
from treadle.api.workflow_status import DependencyResults
from treadle.core.status.stage_plan import with_stage

RUNS_REMEMBERED = 5
_SUMMARY_LENGTH = 256
_NO_DEPENDENCIES = DependencyResults()


def claim_of(task: Task) -> Claim:
    assert task.status.claim, "only a claimed Task reaches a runner"
    return task.status.claim


def set_phase(status: TaskStatus, phase: Phase, cause: Cause) -> TaskStatus:
    status = with_stage(status, phase=phase.value)
    return copy_with(status, phase=phase, reason=cause.reason, message=cause.message)


def next_run_id(task: Task, status: TaskStatus) -> str:
    return short_hash(task.metadata.uid, status.run_id or "", length=16)


def has_default_status(task: Task) -> bool:
    return (
        task.status.observed_generation == DEFAULT_STATUS.observed_generation
        and task.status.phase is Phase.PENDING
    )


def is_recurring(task: Task, status: TaskStatus) -> bool:
    return task.spec.schedule is not None or status.schedule is not None


def is_permanently_cancelled(status: TaskStatus) -> bool:
    """One that a dependency's failure cancelled can be asked to run again."""
    return status.phase is Phase.CANCELLED and status.reason != Reason.DEPENDENCY_FAILED


def begin_next_run(task: Task, last: TaskStatus) -> TaskStatus:
    """The next run. What the last one gave stays in view until this one starts."""
    return copy_with(
        _clear_attempt_fields(last),
        scheduled_at=None,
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
        run_id=next_run_id(task, last),
    )


def due_time(task: Task, status: TaskStatus) -> datetime:
    """When the run was first due: its place in the queue, and its `scheduledAt`."""
    earliest = status.scheduled_at or task.metadata.creation_timestamp
    if status.on_request or status.schedule:
        return earliest
    return max(earliest, task.spec.run_at or earliest)


def start_run(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    begun = status.plan or status.inputs
    return copy_with(
        _without_last_run(status),
        not_before=None,
        scheduled_at=due_time(task, status),
        started_at=status.started_at or now,
        work_hash=begun.work_hash if begun and (status.plan or status.items) else task.work_hash,
    )


def record_claim(task: Task, status: TaskStatus, claim: Claim, cause: Cause) -> TaskStatus:
    return copy_with(
        set_phase(start_run(task, status, claim.started_at), Phase.RUNNING, cause),
        claim=claim,
        offer=None,
        retry=None,
        run_at=None,
        progress=None,
        progress_at=None,
    )


def attempt_number(status: TaskStatus) -> int:
    """Of the attempt that is claimed. Each stage counts its own."""
    return ((status.stage_status or status).attempts or 0) + 1


def params_of(task: Task) -> dict[str, Any]:
    return task.status.inputs.params if task.status.inputs else task.spec.params or {}


def running_cause(status: TaskStatus, claim: Claim) -> Cause:
    of_stage = f" of stage {status.stage.name}" if status.stage else ""
    if claim.for_each:
        message = f"The items{of_stage} are running on the workers of TaskType {claim.task_type}."
        return Cause(reason=Reason.WORKING, message=message)
    where = f"running in Job {claim.job}" if claim.job else f"running on {claim.worker or claim.owner}"
    return Cause(reason=Reason.WORKING, message=f"Attempt {attempt_number(status)}{of_stage} is {where}.")


def record_progress(status: TaskStatus, progress: Progress | None, now: datetime) -> TaskStatus:
    return (
        status
        if progress in (None, status.progress)
        else copy_with(status, progress=progress, progress_at=now)
    )


def finish_run(
    task: Task, status: TaskStatus, phase: Phase, cause: Cause, now: datetime, error: str | None = None
) -> TaskStatus:
    status = _without_last_run(status)
    error = error or status.error
    run = RunRecord(
        run_id=status.run_id or "",
        scheduled_at=now if status.schedule and not status.scheduled_at else due_time(task, status),
        started_at=status.started_at,
        finished_at=now,
        outcome=phase,
        attempts=status.attempts,
        result=summarize_result(status.result),
        error=error and truncate(error, _SUMMARY_LENGTH),
    )
    history = (run, *(status.history or ()))[:RUNS_REMEMBERED]
    dependencies = status.dependencies and copy_with(status.dependencies, tasks={})
    status = copy_with(with_stage(status, finished_at=now), dependencies=dependencies)
    return copy_with(
        _clear_attempt_fields(set_phase(status, phase, cause)),
        hold=None,
        not_before=None,
        error=error,
        finished_at=now,
        history=history,
    )


def cancel_run(task: Task, status: TaskStatus, cause: Cause, now: datetime) -> TaskStatus:
    if status.history and status.schedule and not status.scheduled_at:
        # Between runs there is none to record.
        return copy_with(
            _clear_attempt_fields(set_phase(status, Phase.CANCELLED, cause)),
            hold=None,
            not_before=None,
            finished_at=now,
        )
    return finish_run(task, status, Phase.CANCELLED, cause, now)


def _without_last_run(status: TaskStatus) -> TaskStatus:
    if status.started_at:
        return status
    return copy_with(
        status,
        result=None,
        error=None,
        exit_code=None,
        stages=status.stages if status.plan else None,
        items=status.items if status.inputs and status.inputs.max_failed is not None else None,
    )


def build_attempt_context(task: Task, task_type: TaskTypeSpec) -> AttemptContext:
    """What the claimed attempt is told."""
    status, claim = task.status, claim_of(task)
    return AttemptContext(
        name=task.metadata.name,
        namespace=task.metadata.namespace,
        params=params_of(task),
        state=(status.state or {}) if claim.state is None else claim.state,
        values=task_type.values or {},
        dependencies=status.dependencies or _NO_DEPENDENCIES,
        creator=task.creator or "",
        stage=status.stage.name if status.stage else None,
        run_id=status.run_id or "",
        attempt=attempt_number(status),
        token=claim.token,
        scheduled_at=due_time(task, status),
        deadline=claim.started_at + claim.timeout,
        timeout_seconds=claim.timeout.total_seconds(),
    )


def summarize_result(result: object) -> object:
    # With its keys and numbers as the API server will have them, so that it is the same when read back.
    text = compact_json(_with_whole_numbers(result), sort_keys=True)
    return result if len(text) <= _SUMMARY_LENGTH else truncate(text, _SUMMARY_LENGTH)


def _with_whole_numbers(value: object) -> object:
    """The API server stores 5.0 as 5."""
    if isinstance(value, dict):
        return {key: _with_whole_numbers(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_whole_numbers(inner) for inner in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _clear_attempt_fields(status: TaskStatus) -> TaskStatus:
    return copy_with(status, claim=None, offer=None, retry=None, run_at=None, plan=None, inputs=None)


def clear_pending_triggers(status: TaskStatus) -> TaskStatus:
    """Records that every Task in `pendingTriggers` has been asked to run."""
    return copy_with(status, pending_triggers=None)


def clear_revoked_claim(status: TaskStatus) -> TaskStatus:
    """Records that the revoked attempt has ended, so that the next attempt may start."""
    return copy_with(status, revoked=None)
