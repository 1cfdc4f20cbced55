"""A run's place among its stages, each step as a change to the status."""

from datetime import datetime
from typing import Any

from treadle.api.base import copy_with
from treadle.api.limits import MAX_GATHERED_BYTES, json_size
from treadle.api.task import Task
from treadle.api.task_status import Phase, TaskStatus
from treadle.api.workflow_status import StagePlan, StageStatus


def plan_stages(task: Task, status: TaskStatus, params: dict[str, Any]) -> TaskStatus:
    stages = tuple(task.spec.stages or ())
    plan = StagePlan(
        stages=stages, params=params or None, generation=task.metadata.generation, work_hash=task.work_hash
    )
    return copy_with(
        status,
        plan=plan,
        stages=tuple(StageStatus(name=stage.name) for stage in stages),
        inputs=None,
        items=None,
    )


def apply_spec_edits(task: Task, status: TaskStatus) -> TaskStatus:
    """A run that is under way takes an edit only if it is blocked, and keeps the finished stages that are
    unchanged. Otherwise the edit is for the next run."""
    plan = status.plan
    if plan is None or plan.generation == task.metadata.generation:
        return status
    if status.started_at is None:
        return copy_with(status, plan=None, stages=None, inputs=None)
    if task.status.phase is not Phase.BLOCKED or plan.work_hash == task.work_hash:
        return status
    if not task.spec.stages:
        return copy_with(_clear_stage_fields(status), plan=None, stages=None)
    # What paramsFrom gave stands, like the results of the stages that are kept.
    fresh = plan_stages(task, status, (plan.params if task.spec.params_from else task.spec.params) or {})
    pairs = zip(plan.stages[: plan.current], task.spec.stages, strict=False)
    kept = next(
        (i for i, (old, new) in enumerate(pairs) if old != new), min(plan.current, len(task.spec.stages))
    )
    assert fresh.plan
    if (
        kept == plan.current
        and fresh.plan.params == plan.params
        and plan.stages[kept : kept + 1] == fresh.plan.stages[kept : kept + 1]
    ):
        # The stage in hand is unchanged too, so its attempts and items stand.
        later = (*(status.stages or ())[: kept + 1], *(fresh.stages or ())[kept + 1 :])
        changed = {field: getattr(fresh.plan, field) for field in ("stages", "generation", "work_hash")}
        return copy_with(status, plan=copy_with(plan, **changed), stages=later, work_hash=task.work_hash)
    carried = plan if kept else fresh.plan
    return copy_with(
        _clear_stage_fields(fresh),
        plan=copy_with(
            fresh.plan,
            current=kept,
            state=carried.state,
            state_version=carried.state_version,
            asked=carried.asked,
        ),
        stages=(*(status.stages or ())[:kept], *(fresh.stages or ())[kept:]),
        work_hash=task.work_hash,
    )


def with_stage(status: TaskStatus, **changes: Any) -> TaskStatus:
    """Changes the record of the current stage, if there is one."""
    record = status.stage_status
    if record is None:
        return status
    return copy_with(
        status,
        stages=tuple(copy_with(each, **changes) if each is record else each for each in status.stages or ()),
    )


def with_count(status: TaskStatus, field: str) -> TaskStatus:
    record = status.stage_status
    return with_stage(status, **{field: (getattr(record, field) or 0) + 1}) if record else status


def complete_stage(status: TaskStatus, phase: str, result: Any, now: datetime) -> TaskStatus:
    """The current stage has succeeded or is skipped, and it is the next one's turn."""
    assert status.plan
    status = with_stage(status, phase=str(phase), result=result, finished_at=now)
    assert status.plan
    return copy_with(
        _clear_stage_fields(status),
        plan=copy_with(status.plan, current=status.plan.current + 1),
        run_at=None,
        error=None,
    )


def restart_from_first_stage(status: TaskStatus) -> TaskStatus:
    """Counts are kept, or a stage that always fails would be tried for ever."""
    assert status.plan
    return copy_with(
        status,
        inputs=None,
        plan=copy_with(status.plan, current=0, state=None, state_version=None, asked=None),
        stages=tuple(
            StageStatus(name=each.name, attempts=each.attempts, failures=each.failures)
            for each in status.stages or ()
        ),
    )


def result_size_error(status: TaskStatus, result: Any) -> str | None:
    size = sum(
        json_size(each)
        for each in (result, *(done.result for done in status.stages or ()))
        if each is not None
    )
    if size <= MAX_GATHERED_BYTES:
        return None
    return (
        f"The run's stage results would be {size} bytes together, over the limit of 256 KiB "
        f"({MAX_GATHERED_BYTES} bytes); store the data elsewhere and pass a reference."
    )


def last_stage_result(status: TaskStatus) -> Any:
    return next(
        (each.result for each in reversed(status.stages or ()) if each.phase == Phase.SUCCEEDED), None
    )


def _clear_stage_fields(status: TaskStatus) -> TaskStatus:
    return copy_with(status, inputs=None, retry=None, grown_cost=None, failed_starts=None)
