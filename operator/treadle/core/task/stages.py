"""Advances a run through the stages that need no worker: skipped stages, sleeps and waits for a message.

`claims` calls `advance_stages` before it queues a Task that has stages.
"""

import json
import re
from datetime import datetime

from treadle.api.durations import format_duration
from treadle.api.fields import RESOURCE_NAME_PATTERN
from treadle.api.limits import check_json_limits, truncate
from treadle.api.names import MESSAGE_ID_PREFIX, MESSAGE_PREFIX, short_hash
from treadle.api.reasons import Reason
from treadle.api.task import StageMessage
from treadle.api.task_status import Cause, Phase, TaskStatus
from treadle.api.workflow import Stage
from treadle.api.workflow_status import SKIPPED_PHASE
from treadle.core.expressions.cel import uses_variable
from treadle.core.schedules import recurrence
from treadle.core.status import runs, stage_plan
from treadle.core.status.messages import format_time
from treadle.core.task import outcomes
from treadle.core.task.decision import Decision, Snapshot, wait_in_phase
from treadle.core.task.inputs import InputError, InputEvaluator, work_field_path
from treadle.core.task.outcomes import AttemptOutcome


def advance_stages(
    snapshot: Snapshot, status: TaskStatus, evaluator: InputEvaluator
) -> TaskStatus | Decision | AttemptOutcome:
    """Returns a plain status if the run has reached a stage with a TaskType, which must then be queued."""
    task, now = snapshot.task, snapshot.now
    try:
        if status.plan is None:
            status = recurrence.take_due_slot(task, status, now)
            params = evaluator.evaluate_params(task.spec, "spec", status)
            status = stage_plan.plan_stages(task, status, params)
        while (stage := status.current_stage) and (record := status.stage_status):
            if record.started_at is None:
                if _condition_needs_missing_type(snapshot, stage):
                    # The caller blocks the Task until the TaskType exists.
                    return stage_plan.set_stage_type(status, stage.task_type, started_at=None)
                status = _start_or_skip_stage(status, stage, evaluator, now)
            elif record.task_type:
                return status
            else:
                result = _wait_in_stage(snapshot, runs.start_run(task, status, now), stage, record.started_at)
                if not isinstance(result, TaskStatus):
                    return result
                status = result
    except InputError as error:
        return outcomes.fail_on_expression(snapshot, status, str(error))
    return outcomes.complete_staged_run(snapshot, runs.start_run(task, status, now))


def _condition_needs_missing_type(snapshot: Snapshot, stage: Stage) -> bool:
    """Returns whether the stage's `when` reads the `values` of a TaskType that does not exist."""
    if not (stage.task_type and uses_variable(stage.when or "", "values")):
        return False
    return snapshot.find_task_type(stage.task_type) is None


def _start_or_skip_stage(
    status: TaskStatus, stage: Stage, evaluator: InputEvaluator, now: datetime
) -> TaskStatus:
    path, task_type = work_field_path(status), stage.task_type
    if stage.when and not evaluator.evaluate(stage.when, f"{path}.when", status, bool):
        status = stage_plan.set_stage_type(status, None, started_at=None)
        return stage_plan.complete_stage(status, SKIPPED_PHASE, None, now)
    if stage.task_type_from:
        task_type = evaluator.evaluate(stage.task_type_from, f"{path}.taskTypeFrom", status, str)
        if len(task_type) > 253 or not re.fullmatch(RESOURCE_NAME_PATTERN, task_type):
            name = truncate(repr(task_type), 80)
            raise InputError(f"{path}.taskTypeFrom returned {name}, which is not a valid TaskType name")
    return stage_plan.set_stage_type(status, task_type, started_at=now)


def _wait_in_stage(
    snapshot: Snapshot, status: TaskStatus, stage: Stage, started_at: datetime
) -> TaskStatus | Decision | AttemptOutcome:
    """Handles a `sleep` or `waitForMessage` stage. Returns a plain status if the stage is complete."""
    if stage.sleep is not None:
        until = started_at + stage.sleep
        if snapshot.now >= until:
            return stage_plan.complete_stage(status, Phase.SUCCEEDED, None, snapshot.now)
        message = f"Stage {stage.name} sleeps until {format_time(until)}."
        return wait_in_phase(status, Phase.WAITING, Cause(reason=Reason.SLEEPING, message=message), until)

    # The message is checked before the timeout, because it may have arrived while no operator was running.
    problem = _find_message_problem(snapshot, status, stage.name)
    if problem is None:
        return _complete_stage_with_message(snapshot, status, stage.name)
    timeout = stage.wait_for_message.timeout if stage.wait_for_message else None
    if timeout and snapshot.now >= started_at + timeout:
        message = f"Stage {stage.name} received no message within its timeout of {format_duration(timeout)}."
        cause = Cause(reason=Reason.MESSAGE_TIMEOUT, message=message)
        return outcomes.fail_without_retry(snapshot, status, cause)
    return wait_in_phase(status, Phase.WAITING, problem).requeue_by(started_at + timeout if timeout else None)


def _find_message_problem(snapshot: Snapshot, status: TaskStatus, name: str) -> Cause | None:
    """Returns why the stage must keep waiting, or None if it has a new and valid message."""
    message, consumed = (snapshot.task.messages or {}).get(name), (status.messages or {}).get(name)
    waiting = f"Stage {name} is waiting for JSON in the annotation {MESSAGE_PREFIX}{name}."
    if message is None:
        return Cause(reason=Reason.WAITING_FOR_MESSAGE, message=waiting)
    if consumed and consumed.digest == _message_digest(message) and consumed.run_id != status.run_id:
        advice = f"An earlier run consumed its value. To send it again, change {MESSAGE_ID_PREFIX}{name}."
        return Cause(reason=Reason.WAITING_FOR_MESSAGE, message=f"{waiting} {advice}")
    try:
        check_json_limits(json.loads(message.text))
    except (json.JSONDecodeError, RecursionError) as error:
        return Cause(reason=Reason.INVALID_MESSAGE, message=f"{waiting} Its value is not JSON: {error}.")
    except ValueError as error:
        return Cause(reason=Reason.INVALID_MESSAGE, message=f"{waiting} Its value {error}.")
    return None


def _complete_stage_with_message(
    snapshot: Snapshot, status: TaskStatus, name: str
) -> TaskStatus | AttemptOutcome:
    message = (snapshot.task.messages or {})[name]
    result = json.loads(message.text)
    if error := stage_plan.check_stage_results_size(status, result):
        cause = Cause(reason=Reason.INVALID_RESULT, message=error)
        return outcomes.fail_without_retry(snapshot, status, cause)
    status = stage_plan.consume_message(status, name, _message_digest(message))
    return stage_plan.complete_stage(status, Phase.SUCCEEDED, result, snapshot.now)


def _message_digest(message: StageMessage) -> str:
    return short_hash(*message, length=16)
