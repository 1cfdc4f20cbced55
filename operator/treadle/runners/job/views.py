"""The little that is kept of each Job and pod."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from treadle.api import names
from treadle.api.limits import truncate
from treadle.api.task_status import Cause
from treadle.core.task_types.policy import QueueKey
from treadle.runners.job import collector
from treadle.runners.job.manifest import COST_ANNOTATION, JOB_LABEL
from treadle.runners.pod_status import (
    Body,
    ContainerView,
    disruption,
    is_cut_off,
    is_set_up,
    read_time,
    shut_down_at,
    start_problem,
    view_containers,
)


@dataclass(frozen=True, slots=True)
class Origin:
    """The attempt that a Job or pod is part of."""

    job: str
    task_uid: str
    task_name: str
    task_type: str
    queue: QueueKey
    cost: int


@dataclass(frozen=True, slots=True)
class JobView:
    uid: str
    origin: Origin
    created_at: datetime
    deleting: bool
    pod_succeeded: bool
    pod_failed: bool


@dataclass(frozen=True, slots=True)
class PodView:
    uid: str
    name: str
    origin: Origin
    created_at: datetime
    on_node: bool
    set_up: bool
    cut_off: bool
    terminal: bool
    reason: str
    message: str
    work: ContainerView
    collector: ContainerView
    others_running: bool
    problem: Cause | None
    """What keeps the work from starting."""
    disruption: str | None
    """Why the cluster is removing the pod."""
    undisturbed_until: datetime | None
    """The earliest that its kubelet can have begun to shut it down."""
    deleted_at: datetime | None
    gone_by: datetime | None
    """When a deleted pod's grace period ends."""
    stops_at: datetime | None
    """When the kubelet stops the pod of its own accord."""
    halted: bool
    collect_asked: bool


def view_job(body: Body) -> JobView:
    metadata, status = body["metadata"], body.get("status", {})
    uncounted = status.get("uncountedTerminatedPods", {})
    failed = any(c["type"] == "Failed" and c["status"] == "True" for c in status.get("conditions", ()))
    return JobView(
        uid=metadata["uid"],
        origin=_origin(metadata),
        created_at=datetime.fromisoformat(metadata["creationTimestamp"]),
        deleting="deletionTimestamp" in metadata,
        pod_succeeded=bool(status.get("succeeded") or uncounted.get("succeeded")),
        pod_failed=bool(failed or status.get("failed") or uncounted.get("failed")),
    )


def view_pod(body: Body) -> PodView:
    metadata, spec, status = body["metadata"], body["spec"], body.get("status", {})
    containers = view_containers(status)
    work, beside = (containers.pop(name, ContainerView()) for name in (names.WORK_CONTAINER, collector.NAME))
    gone_by, on_node_at = read_time(metadata.get("deletionTimestamp")), read_time(status.get("startTime"))
    allowed, marked_at = spec.get("activeDeadlineSeconds"), shut_down_at(status)
    return PodView(
        uid=metadata["uid"],
        name=metadata["name"],
        origin=_origin(metadata),
        created_at=datetime.fromisoformat(metadata["creationTimestamp"]),
        on_node=bool(spec.get("nodeName")),
        set_up=is_set_up(status),
        cut_off=is_cut_off(status),
        terminal=status.get("phase") in ("Succeeded", "Failed"),
        reason=status.get("reason", ""),
        message=truncate(status.get("message", "")),
        work=work,
        collector=beside,
        others_running=any(not other.ended for other in containers.values()),
        problem=start_problem(status),
        disruption=disruption(status),
        undisturbed_until=marked_at
        and marked_at - timedelta(seconds=spec.get("terminationGracePeriodSeconds", 30)),
        deleted_at=gone_by and gone_by - timedelta(seconds=metadata.get("deletionGracePeriodSeconds", 0)),
        gone_by=gone_by,
        stops_at=on_node_at + timedelta(seconds=allowed) if on_node_at and allowed else None,
        halted=allowed == 1,
        collect_asked=collector.SIGNAL_ANNOTATION in metadata["annotations"],
    )


def _origin(metadata: Body) -> Origin:
    labels, notes = metadata["labels"], metadata["annotations"]
    return Origin(
        job=labels[JOB_LABEL],
        task_uid=labels[names.TASK_UID_LABEL],
        task_name=notes[names.TASK_LABEL],
        task_type=notes[names.TASK_TYPE_LABEL],
        queue=QueueKey(metadata["namespace"], notes[names.QUEUE_ANNOTATION]),
        cost=int(notes[COST_ANNOTATION]),
    )
