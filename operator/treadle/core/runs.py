"""The steps of a run, each as a change to the status."""

from datetime import datetime
from typing import Any

from treadle.api.flow_status import Dependencies
from treadle.api.limits import clip, compact_json
from treadle.api.names import digest
from treadle.api.task import Task
from treadle.api.task_status import UNSEEN, Cause, Claim, Phase, Progress, Run, TaskStatus
from treadle.api.task_type import TaskTypeSpec
from treadle.api.work import Context
from treadle.core.plans import with_stage

DEPENDENCY_FAILED = "DependencyFailed"
RUNS_REMEMBERED = 5
_SUMMARY_LENGTH = 256
_NO_DEPENDENCIES = Dependencies()
_OF_WAITING = dict.fromkeys(("claim", "offer", "retry", "hold", "not_before", "run_at", "plan", "inputs"))
_OF_ONE_RUN = dict.fromkeys(
    (
        *("claim", "offer", "retry", "run_at", "scheduled_at", "started_at", "finished_at", "on_request"),
        *("lost_workers", "failed_starts", "grown_cost", "work_hash", "closed", "delete_requested"),
        *("plan", "inputs", "dependencies"),
    )
)


def claim_of(task: Task) -> Claim:
    assert task.status.claim, "only a claimed Task reaches a runner"
    return task.status.claim


def showing(status: TaskStatus, phase: Phase, cause: Cause) -> TaskStatus:
    status = with_stage(status, phase=phase.value)
    return status.but(phase=phase, reason=cause.reason, message=cause.message)


def next_run_id(task: Task, status: TaskStatus) -> str:
    return digest(task.metadata.uid, status.run_id or "", length=16)


def is_unseen(task: Task) -> bool:
    return (
        task.status.observed_generation == UNSEEN.observed_generation and task.status.phase is Phase.PENDING
    )


def is_recurring(task: Task, status: TaskStatus) -> bool:
    return task.spec.schedule is not None or status.schedule is not None


def is_cancelled_for_good(status: TaskStatus) -> bool:
    """One that a dependency's failure cancelled can be asked to run again."""
    return status.phase is Phase.CANCELLED and status.reason != DEPENDENCY_FAILED


def begin_again(task: Task, last: TaskStatus) -> TaskStatus:
    """The next run. What the last one gave stays in view until this one starts."""
    return last.but(**_OF_ONE_RUN, phase=Phase.PENDING, attempts=0, run_id=next_run_id(task, last))


def due_time(task: Task, status: TaskStatus) -> datetime:
    """When the run was first due: its place in the queue, and its `scheduledAt`."""
    earliest = status.scheduled_at or task.metadata.creation_timestamp
    if status.on_request or status.schedule:
        return earliest
    return max(earliest, task.spec.run_at or earliest)


def started(task: Task, status: TaskStatus, now: datetime) -> TaskStatus:
    begun = status.plan or status.inputs
    return _without_last_run(status).but(
        not_before=None,
        scheduled_at=due_time(task, status),
        started_at=status.started_at or now,
        work_hash=begun.work_hash if begun and (status.plan or status.items) else task.work_hash,
    )


def claimed(task: Task, status: TaskStatus, claim: Claim, cause: Cause) -> TaskStatus:
    return showing(started(task, status, claim.started_at), Phase.RUNNING, cause).but(
        claim=claim, offer=None, retry=None, run_at=None, progress=None, progress_at=None
    )


def attempt_number(status: TaskStatus) -> int:
    """Of the attempt that is claimed. Each stage counts its own."""
    return ((status.stage_status or status).attempts or 0) + 1


def params_of(task: Task) -> dict[str, Any]:
    return task.status.inputs.params if task.status.inputs else task.spec.params or {}


def at_work(status: TaskStatus, claim: Claim) -> Cause:
    of_stage = f" of stage {status.stage.name}" if status.stage else ""
    if claim.for_each:
        message = f"The items{of_stage} are running on the workers of TaskType {claim.task_type}."
        return Cause(reason="Working", message=message)
    where = f"running in Job {claim.job}" if claim.job else f"running on {claim.worker or claim.owner}"
    return Cause(reason="Working", message=f"Attempt {attempt_number(status)}{of_stage} is {where}.")


def with_progress(status: TaskStatus, progress: Progress | None, now: datetime) -> TaskStatus:
    return status if progress in (None, status.progress) else status.but(progress=progress, progress_at=now)


def finish(
    task: Task, status: TaskStatus, phase: Phase, cause: Cause, now: datetime, error: str | None = None
) -> TaskStatus:
    status = _without_last_run(status)
    error = error or status.error
    run = Run(
        run_id=status.run_id or "",
        scheduled_at=now if status.schedule and not status.scheduled_at else due_time(task, status),
        started_at=status.started_at,
        finished_at=now,
        outcome=phase,
        attempts=status.attempts,
        result=summary(status.result),
        error=error and clip(error, _SUMMARY_LENGTH),
    )
    history = (run, *(status.history or ()))[:RUNS_REMEMBERED]
    dependencies = status.dependencies and status.dependencies.but(tasks={})
    status = with_stage(status, finished_at=now).but(dependencies=dependencies)
    return showing(status, phase, cause).but(**_OF_WAITING, error=error, finished_at=now, history=history)


def cancelled(task: Task, status: TaskStatus, cause: Cause, now: datetime) -> TaskStatus:
    if status.history and status.schedule and not status.scheduled_at:
        # Between runs there is none to record.
        return showing(status, Phase.CANCELLED, cause).but(**_OF_WAITING, finished_at=now)
    return finish(task, status, Phase.CANCELLED, cause, now)


def _without_last_run(status: TaskStatus) -> TaskStatus:
    if status.started_at:
        return status
    return status.but(
        result=None,
        error=None,
        exit_code=None,
        stages=status.stages if status.plan else None,
        items=status.items if status.inputs and status.inputs.max_failed is not None else None,
    )


def context_for(task: Task, task_type: TaskTypeSpec) -> Context:
    """What the claimed attempt is told."""
    status, claim = task.status, claim_of(task)
    return Context(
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


def summary(result: object) -> object:
    # With its keys and numbers as the API server will have them, so that it is the same when read back.
    text = compact_json(_with_whole_numbers(result), sort_keys=True)
    return result if len(text) <= _SUMMARY_LENGTH else clip(text, _SUMMARY_LENGTH)


def _with_whole_numbers(value: object) -> object:
    """The API server stores 5.0 as 5."""
    if isinstance(value, dict):
        return {key: _with_whole_numbers(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_whole_numbers(inner) for inner in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
