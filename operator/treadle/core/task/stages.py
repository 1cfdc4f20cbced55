"""Takes a run through the stages that need no worker, as far as the next that does."""

import json
import re

from treadle.api.base import copy_with
from treadle.api.durations import format_duration
from treadle.api.fields import RESOURCE_NAME_PATTERN
from treadle.api.limits import check_json_limits, truncate
from treadle.api.names import MESSAGE_ID_PREFIX, MESSAGE_PREFIX, short_hash
from treadle.api.reasons import Reason
from treadle.api.task import StageMessage
from treadle.api.task_status import Cause, Phase, TaskStatus
from treadle.api.workflow import Stage
from treadle.api.workflow_status import SKIPPED, ConsumedMessage, StageStatus
from treadle.core.expressions.cel import uses_variable
from treadle.core.schedules import recurrence
from treadle.core.status import stage_plan
from treadle.core.status.messages import format_time
from treadle.core.status.runs import set_phase, start_run
from treadle.core.task import outcomes
from treadle.core.task.decision import Decision, Snapshot
from treadle.core.task.inputs import InputError, InputEvaluator, stage_field_path
from treadle.core.task.outcomes import AttemptOutcome


def advance_stages(
    snapshot: Snapshot, status: TaskStatus, evaluator: InputEvaluator
) -> TaskStatus | Decision | AttemptOutcome:
    """A bare status means that it is the turn of a stage with a type."""
    task = snapshot.task
    try:
        if status.plan is None:
            status = recurrence.take_due_slot(task, status, snapshot.now)
            params = evaluator.params(task.spec.params, task.spec.params_from, "spec", status)
            status = stage_plan.plan_stages(task, status, params)
        while (stage := status.stage) and (record := status.stage_status):
            if record.started_at is None:
                if _lacks_values(snapshot, stage):
                    return stage_plan.with_stage(status, task_type=stage.task_type)
                status = _opened(snapshot, status, stage, evaluator)
            elif record.task_type:
                return status
            elif isinstance(
                step := _wait(snapshot, start_run(task, status, snapshot.now), stage, record), TaskStatus
            ):
                status = step
            else:
                return step
    except InputError as error:
        return outcomes.fail_on_expression(snapshot, status, str(error))
    return outcomes.finish_stages(snapshot, start_run(task, status, snapshot.now))


def _lacks_values(snapshot: Snapshot, stage: Stage) -> bool:
    """Its condition cannot be told until its type is applied."""
    return bool(
        stage.task_type
        and uses_variable(stage.when or "", "values")
        and not snapshot.find_type(stage.task_type)
    )


def _opened(snapshot: Snapshot, status: TaskStatus, stage: Stage, evaluator: InputEvaluator) -> TaskStatus:
    place, task_type = stage_field_path(status), stage.task_type
    if stage.when and not evaluator.value(stage.when, f"{place}.when", status, bool):
        return stage_plan.complete_stage(
            stage_plan.with_stage(status, task_type=None), SKIPPED, None, snapshot.now
        )
    if stage.task_type_from:
        task_type = evaluator.value(stage.task_type_from, f"{place}.taskTypeFrom", status, str)
        if len(task_type) > 253 or not re.fullmatch(RESOURCE_NAME_PATTERN, task_type):
            raise InputError(
                f"{place}.taskTypeFrom gave {truncate(repr(task_type), 80)}, which no TaskType can be named"
            )
    return stage_plan.with_stage(status, task_type=task_type, started_at=snapshot.now)


def _wait(
    snapshot: Snapshot, status: TaskStatus, stage: Stage, record: StageStatus
) -> TaskStatus | Decision | AttemptOutcome:
    assert record.started_at
    if stage.sleep is not None:
        until = record.started_at + stage.sleep
        if snapshot.now >= until:
            return stage_plan.complete_stage(status, Phase.SUCCEEDED, None, snapshot.now)
        cause = Cause(
            reason=Reason.SLEEPING, message=f"Stage {stage.name} sleeps until {format_time(until)}."
        )
        return Decision(copy_with(set_phase(status, Phase.WAITING, cause), run_at=until), requeue_at=until)

    # A message comes before the timeout: it may have been sent in time, while no operator ran.
    if (lack := _why_no_message(snapshot, status, stage.name)) is None:
        return _consume(snapshot, status, stage.name)
    timeout = stage.wait_for_message.timeout if stage.wait_for_message else None
    if timeout and snapshot.now >= record.started_at + timeout:
        message = f"Stage {stage.name} got no message within its timeout of {format_duration(timeout)}."
        return outcomes.fail_without_retry(
            snapshot, status, Cause(reason=Reason.MESSAGE_TIMEOUT, message=message)
        )
    waiting = copy_with(set_phase(status, Phase.WAITING, lack), run_at=None)
    return Decision(waiting, requeue_at=record.started_at + timeout if timeout else None)


def _why_no_message(snapshot: Snapshot, status: TaskStatus, name: str) -> Cause | None:
    message, last = (snapshot.task.messages or {}).get(name), (status.messages or {}).get(name)
    waits = f"Stage {name} waits for JSON in the annotation {MESSAGE_PREFIX}{name}."
    if message is None:
        return Cause(reason=Reason.WAITING_FOR_MESSAGE, message=waits)
    if last and last.digest == _digest(message) and last.run_id != status.run_id:
        again = f"An earlier run consumed what is there; to send it again, change {MESSAGE_ID_PREFIX}{name}."
        return Cause(reason=Reason.WAITING_FOR_MESSAGE, message=f"{waits} {again}")
    try:
        check_json_limits(json.loads(message.text))
    except (json.JSONDecodeError, RecursionError) as error:
        return Cause(reason=Reason.INVALID_MESSAGE, message=f"{waits} What is there is not JSON: {error}.")
    except ValueError as error:
        return Cause(reason=Reason.INVALID_MESSAGE, message=f"{waits} What is there {error}.")
    return None


def _consume(snapshot: Snapshot, status: TaskStatus, name: str) -> TaskStatus | AttemptOutcome:
    message = (snapshot.task.messages or {})[name]
    result = json.loads(message.text)
    if fault := stage_plan.result_size_error(status, result):
        return outcomes.fail_without_retry(
            snapshot, status, Cause(reason=Reason.INVALID_RESULT, message=fault)
        )
    names = {stage.name for stage in status.stages or ()}
    consumed = {stage: last for stage, last in (status.messages or {}).items() if stage in names}
    consumed[name] = ConsumedMessage(digest=_digest(message), run_id=status.run_id or "")
    return stage_plan.complete_stage(
        copy_with(status, messages=consumed), Phase.SUCCEEDED, result, snapshot.now
    )


def _digest(message: StageMessage) -> str:
    return short_hash(*message, length=16)
