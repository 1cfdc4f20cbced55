"""Extracts the few fields of a worker's pod that the operator caches."""

from dataclasses import dataclass
from datetime import datetime

from treadle.api import names
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause
from treadle.core.task_types.keys import QueueKey
from treadle.runners.pod_status import (
    Body,
    ContainerState,
    disruption_message,
    find_start_problem,
    is_sandbox_ready,
    parse_container_states,
    parse_optional_time,
    truncated_cause,
)
from treadle.runners.pool.manifest import POOL_LABEL, REVISION_LABEL
from treadle.worker.protocol import IMPORT_FAILED_EXIT_CODE


@dataclass(frozen=True, slots=True)
class WorkerPod:
    uid: str
    name: str
    queue: QueueKey
    pool: str
    """The UID of the TaskType that defines the pool."""
    revision: str
    created_at: datetime
    ip: str | None
    """None unless the worker's process is running."""
    sandbox_ready: bool
    start_problem: Cause | None
    exit_cause: Cause | None
    terminated: bool
    """No container in the pod is running any more, so only its log is left."""
    deletion_deadline: datetime | None
    """When a deleted pod's grace period ends."""
    disruption: str | None


def parse_worker_pod(body: Body) -> WorkerPod:
    metadata, status = body["metadata"], body.get("status", {})
    containers = parse_container_states(status)
    work = containers.get(names.WORK_CONTAINER, ContainerState())
    terminal, problem = status.get("phase") in ("Succeeded", "Failed"), find_start_problem(status)
    return WorkerPod(
        uid=metadata["uid"],
        name=metadata["name"],
        queue=QueueKey(metadata["namespace"], metadata["annotations"][names.QUEUE_ANNOTATION]),
        pool=metadata["labels"][POOL_LABEL],
        revision=metadata["labels"][REVISION_LABEL],
        created_at=datetime.fromisoformat(metadata["creationTimestamp"]),
        ip=status.get("podIP") if work.started_at and not work.ended else None,
        sandbox_ready=is_sandbox_ready(status),
        start_problem=problem,
        exit_cause=(problem or _explain_worker_exit(work, status)) if terminal or work.ended else None,
        terminated=terminal or (len(containers) == 1 and work.ended),
        deletion_deadline=parse_optional_time(metadata.get("deletionTimestamp")),
        disruption=disruption_message(status),
    )


def _explain_worker_exit(work: ContainerState, status: Body) -> Cause:
    if status.get("reason"):
        return truncated_cause(status["reason"], status.get("message", "The pod failed on its node."))
    if work.exit_code == IMPORT_FAILED_EXIT_CODE:
        return truncated_cause(Reason.HANDLER_IMPORT_FAILED, work.message.strip())
    last_line = work.message.strip().rpartition("\n")[2]
    # A worker that was killed printed no error, so its last line is an ordinary log line.
    detail = f": {last_line}" if last_line and not last_line.startswith('{"time"') else ""
    hint = (
        " The image needs python3 with the treadle package."
        if "treadle" in detail or "python3" in detail
        else ""
    )
    message = f"A worker exited with code {work.exit_code} ({work.reason}){detail}.{hint}"
    return truncated_cause(Reason.WORKER_CRASHED, message)
