"""Extracts the few fields of each Job and pod that the operator caches."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from treadle.api import names
from treadle.api.limits import truncate
from treadle.api.task_status import Cause
from treadle.core.task_types.keys import QueueKey
from treadle.runners.job import collector
from treadle.runners.job.manifest import COST_ANNOTATION, JOB_LABEL
from treadle.runners.pod_status import (
    Body,
    ContainerState,
    disruption_message,
    find_start_problem,
    is_node_unreachable,
    is_sandbox_ready,
    kubelet_shutdown_time,
    parse_container_states,
    parse_optional_time,
)


@dataclass(frozen=True, slots=True)
class AttemptIdentity:
    """Identifies the attempt that a Job or pod belongs to."""

    job: str
    task_uid: str
    task_name: str
    task_type: str
    queue: QueueKey
    cost: int


@dataclass(frozen=True, slots=True)
class JobSummary:
    uid: str
    identity: AttemptIdentity
    created_at: datetime
    deleting: bool
    pod_succeeded: bool
    pod_failed: bool


@dataclass(frozen=True, slots=True)
class JobPodSummary:
    uid: str
    name: str
    identity: AttemptIdentity
    created_at: datetime
    on_node: bool
    sandbox_ready: bool
    node_unreachable: bool
    terminal: bool
    reason: str
    message: str
    work: ContainerState
    collector: ContainerState
    sidecars_running: bool
    start_problem: Cause | None
    disruption: str | None
    """Why the cluster is removing the pod."""
    earliest_shutdown_at: datetime | None
    """The earliest time at which the kubelet can have begun to shut the pod down."""
    deleted_at: datetime | None
    deletion_deadline: datetime | None
    """When a deleted pod's grace period ends."""
    active_deadline: datetime | None
    """When the pod's `activeDeadlineSeconds` ends."""
    stop_requested: bool
    result_requested: bool


def summarize_job(body: Body) -> JobSummary:
    metadata, status = body["metadata"], body.get("status", {})
    uncounted = status.get("uncountedTerminatedPods", {})
    failed = any(c["type"] == "Failed" and c["status"] == "True" for c in status.get("conditions", ()))
    return JobSummary(
        uid=metadata["uid"],
        identity=_parse_identity(metadata),
        created_at=datetime.fromisoformat(metadata["creationTimestamp"]),
        deleting="deletionTimestamp" in metadata,
        pod_succeeded=bool(status.get("succeeded") or uncounted.get("succeeded")),
        pod_failed=bool(failed or status.get("failed") or uncounted.get("failed")),
    )


def summarize_pod(body: Body) -> JobPodSummary:
    metadata, spec, status = body["metadata"], body["spec"], body.get("status", {})
    containers = parse_container_states(status)
    work, collector_state = (
        containers.pop(name, ContainerState()) for name in (names.WORK_CONTAINER, collector.NAME)
    )
    gone_by, on_node_at = (
        parse_optional_time(metadata.get("deletionTimestamp")),
        parse_optional_time(status.get("startTime")),
    )
    allowed, marked_at = spec.get("activeDeadlineSeconds"), kubelet_shutdown_time(status)
    return JobPodSummary(
        uid=metadata["uid"],
        name=metadata["name"],
        identity=_parse_identity(metadata),
        created_at=datetime.fromisoformat(metadata["creationTimestamp"]),
        on_node=bool(spec.get("nodeName")),
        sandbox_ready=is_sandbox_ready(status),
        node_unreachable=is_node_unreachable(status),
        terminal=status.get("phase") in ("Succeeded", "Failed"),
        reason=status.get("reason", ""),
        message=truncate(status.get("message", "")),
        work=work,
        collector=collector_state,
        sidecars_running=any(not other.ended for other in containers.values()),
        start_problem=find_start_problem(status),
        disruption=disruption_message(status),
        earliest_shutdown_at=marked_at
        and marked_at - timedelta(seconds=spec.get("terminationGracePeriodSeconds", 30)),
        deleted_at=gone_by and gone_by - timedelta(seconds=metadata.get("deletionGracePeriodSeconds", 0)),
        deletion_deadline=gone_by,
        active_deadline=on_node_at + timedelta(seconds=allowed) if on_node_at and allowed else None,
        stop_requested=allowed == 1,
        result_requested=collector.SIGNAL_ANNOTATION in metadata["annotations"],
    )


def _parse_identity(metadata: Body) -> AttemptIdentity:
    labels, annotations = metadata["labels"], metadata["annotations"]
    return AttemptIdentity(
        job=labels[JOB_LABEL],
        task_uid=labels[names.TASK_UID_LABEL],
        task_name=annotations[names.TASK_LABEL],
        task_type=annotations[names.TASK_TYPE_LABEL],
        queue=QueueKey(metadata["namespace"], annotations[names.QUEUE_ANNOTATION]),
        cost=int(annotations[COST_ANNOTATION]),
    )
