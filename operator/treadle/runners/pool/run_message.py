"""The `run` message that starts an attempt, or a chunk of items, on a worker."""

from treadle.api.base import copy_with
from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.core.attempts.environment import params_as_env
from treadle.core.queues.worker_pools import pool_owner_name
from treadle.core.status.runs import build_attempt_context, claim_of, params_of
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.runners.pool.attempts import PoolAttempt
from treadle.worker.protocol import Message

# After this a chunk begins no more items, so that other Tasks get their turn.
_CHUNK_SECONDS = 1


def build_run_message(
    task: Task, task_type: ValidatedTaskType, attempt: PoolAttempt, settings: Settings
) -> Message:
    spec, context = task_type.source.spec, build_attempt_context(task, task_type.source.spec)
    order: Message = {
        "type": "run",
        "token": attempt.token,
        "tag": attempt.tag(),
        "timeout": claim_of(task).timeout.total_seconds(),
        "startTimeout": (spec.start_timeout or settings.defaults.start_timeout).total_seconds(),
    }
    if attempt.chunk:
        span, listed = attempt.chunk.span, task.status.inputs.items if task.status.inputs else None
        context = copy_with(context, attempt=span.attempts + 1, token=attempt.token)
        order["items"] = {"start": span.start, "end": span.end, "seconds": _CHUNK_SECONDS}
        if listed is not None:
            order["items"]["list"] = listed[span.start : span.end]
    order["context"] = context.manifest()
    if pool_owner_name(task_type) != task_type.key.name:
        order["env"] = {
            variable.name: variable.value or "" for variable in spec.env or () if not variable.value_from
        }
    if spec.handler:
        return order | {"handler": spec.handler}
    return order | {
        "command": [*(spec.command or ()), *(spec.args or ())],
        "params": params_as_env(params_of(task)),
    }
