"""The little that is kept of a worker's pod."""

from dataclasses import dataclass
from datetime import datetime

from treadle.api import names
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause
from treadle.core.task_types.policy import QueueKey
from treadle.runners.pod_status import (
    Body,
    ContainerView,
    clipped_cause,
    disruption,
    is_set_up,
    read_time,
    start_problem,
    view_containers,
)
from treadle.runners.pool.manifest import POOL_LABEL, REVISION_LABEL
from treadle.worker.protocol import IMPORT_FAILED_EXIT_CODE


@dataclass(frozen=True, slots=True)
class WorkerPod:
    uid: str
    name: str
    queue: QueueKey
    pool: str
    """The UID of the TaskType that it belongs to."""
    revision: str
    created_at: datetime
    ip: str | None
    """Set while the worker's process runs."""
    set_up: bool
    problem: Cause | None
    """What keeps it from starting."""
    death: Cause | None
    spent: bool
    """It is dead, and nothing else in it runs: all that is left is its log."""
    gone_by: datetime | None
    """When a deleted pod's grace period ends."""
    disruption: str | None


def view_worker(body: Body) -> WorkerPod:
    metadata, status = body["metadata"], body.get("status", {})
    containers = view_containers(status)
    work = containers.get(names.WORK_CONTAINER, ContainerView())
    terminal, problem = status.get("phase") in ("Succeeded", "Failed"), start_problem(status)
    return WorkerPod(
        uid=metadata["uid"],
        name=metadata["name"],
        queue=QueueKey(metadata["namespace"], metadata["annotations"][names.QUEUE_ANNOTATION]),
        pool=metadata["labels"][POOL_LABEL],
        revision=metadata["labels"][REVISION_LABEL],
        created_at=datetime.fromisoformat(metadata["creationTimestamp"]),
        ip=status.get("podIP") if work.started_at and not work.ended else None,
        set_up=is_set_up(status),
        problem=problem,
        death=(problem or _death(work, status)) if terminal or work.ended else None,
        spent=terminal or (len(containers) == 1 and work.ended),
        gone_by=read_time(metadata.get("deletionTimestamp")),
        disruption=disruption(status),
    )


def _death(work: ContainerView, status: Body) -> Cause:
    if status.get("reason"):
        return clipped_cause(status["reason"], status.get("message", "The pod failed on its node."))
    if work.exit_code == IMPORT_FAILED_EXIT_CODE:
        return clipped_cause(Reason.HANDLER_IMPORT_FAILED, work.message.strip())
    last_line = work.message.strip().rpartition("\n")[2]
    # A worker that was killed has no last words, only whatever it happened to log.
    said = f": {last_line}" if last_line and not last_line.startswith('{"time"') else ""
    hint = (
        " The image needs python3 with the treadle package." if "treadle" in said or "python3" in said else ""
    )
    return clipped_cause(
        Reason.WORKER_CRASHED, f"A worker exited with code {work.exit_code} ({work.reason}){said}.{hint}"
    )
