"""Derives an attempt's state from its Job and pod, and decides how to clean them up. There is no I/O."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum, auto

from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause
from treadle.core.attempts.states import (
    AttemptState,
    DeadlineExceeded,
    Exited,
    FailedToStart,
    NeedsInspection,
    NotCreated,
    Running,
    Starting,
    WorkerLost,
)
from treadle.runners.job import collector
from treadle.runners.job.views import AttemptIdentity, JobPodSummary, JobSummary

# A deleted pod that outlasts its grace period by this much is on a node that no longer answers.
_NODE_UNREACHABLE_AFTER = timedelta(seconds=10)
# The kubelet reports these reasons for a container whose exit it did not see.
_UNOBSERVED_EXIT_REASONS = ("ContainerStatusUnknown", "Unknown")
_SIGNAL_EXIT_CODES = (128 + 9, 128 + 15)
# Kubernetes truncates its timestamps to whole seconds.
_SECOND = timedelta(seconds=1)


@dataclass(slots=True)
class JobAttempt:
    """Everything that is known about the Job and the pods of one attempt."""

    job: JobSummary | None = None
    pods: dict[str, JobPodSummary] = field(default_factory=dict)
    inspected_at: datetime | None = None
    """When the objects were last read directly. Any later change clears this."""
    refusal: Cause | None = None
    output: bytes | Cause | None = None
    collect_problem: Cause | None = None
    collect_failing_since: datetime | None = None

    @property
    def pod(self) -> JobPodSummary | None:
        return min(self.pods.values(), key=lambda pod: (pod.created_at, pod.name), default=None)

    @property
    def identity(self) -> AttemptIdentity | None:
        child = self.job or self.pod
        return child.identity if child else None


def job_attempt_state(attempt: JobAttempt, warning: Cause | None, *, seen_running: bool) -> AttemptState:
    """`warning` is the latest Event about the pod or, with no pod, about the Job."""
    job, pod = attempt.job, attempt.pod
    if pod and exited_on_its_own(pod):
        return _state_after_exit(attempt, pod)
    if pod and job:
        return _state_of_pod(pod, warning, seen_running=seen_running)
    if job and not (job.pod_succeeded or job.pod_failed or job.deleting or seen_running):
        return Starting(warning)
    if not (job or pod):
        return FailedToStart(attempt.refusal, refused=True) if attempt.refusal else NotCreated()

    # One watch may be ahead of the other, so only a direct read shows that something is missing.
    if attempt.inspected_at is None:
        return NeedsInspection()
    if job and job.pod_succeeded:
        return Exited(0, collector.result_lost_cause("its pod was deleted first"))
    return WorkerLost("its pod was deleted" if job else "its Job was deleted")


def exited_on_its_own(pod: JobPodSummary) -> bool:
    """Work that exits because it was told to stop has not finished, whatever its exit code is."""
    work = pod.work
    if not work.ended or work.reason in _UNOBSERVED_EXIT_REASONS or work.finished_at is None:
        return False
    if pod.deleted_at:
        return work.finished_at < pod.deleted_at and work.exit_code not in _SIGNAL_EXIT_CODES
    if pod.reason == "DeadlineExceeded":
        return pod.active_deadline is not None and work.finished_at < pod.active_deadline
    if pod.earliest_shutdown_at:
        # If all its containers exit 0, a pod that its kubelet shut down is Succeeded, and has no reason.
        return work.finished_at < pod.earliest_shutdown_at
    return not pod.reason


def _state_after_exit(attempt: JobAttempt, pod: JobPodSummary) -> AttemptState:
    output = attempt.output
    if output is None and pod.collector.ended:
        output = collector.parse_printed_result(pod.collector.message.encode())
    if output is None:
        return NeedsInspection(attempt.collect_problem)
    work = pod.work
    assert work.exit_code is not None
    return Exited(work.exit_code, output, work.reason == "OOMKilled", truncate(work.message.strip(), 500))


def _state_of_pod(pod: JobPodSummary, warning: Cause | None, *, seen_running: bool) -> AttemptState:
    started = seen_running or pod.work.started_at is not None
    warning = None if pod.sandbox_ready else warning
    if pod.deleted_at and not pod.on_node:
        message = "The pod was deleted before it had a node."
        return FailedToStart(Cause(reason=Reason.POD_DELETED, message=message))
    if pod.deleted_at:
        what_happened = f"evicted ({pod.disruption})" if pod.disruption else "deleted"
        return WorkerLost(f"its pod was {what_happened}")
    if not (pod.terminal or pod.work.ended):
        if pod.work.started_at:
            return Running(pod.work.started_at + _SECOND, pod.node_unreachable)
        problem = pod.start_problem or warning
        return Starting(problem, maybe_running=pod.on_node and not problem)

    message = pod.message or "The pod failed on its node."
    pod_failure = Cause(reason=pod.reason or Reason.POD_FAILED, message=message)
    if pod.reason == "DeadlineExceeded":
        return DeadlineExceeded() if started else FailedToStart(pod.start_problem or warning or pod_failure)
    if started or pod.disruption or pod.work.reason in _UNOBSERVED_EXIT_REASONS:
        return WorkerLost(pod.disruption or pod_failure.message)
    return FailedToStart(pod.start_problem or pod_failure)


def may_run_until(attempt: JobAttempt, now: datetime) -> datetime | bool:
    """Returns whether the work may be running or starting, or the time after which we assume it is not."""
    job = attempt.job
    if not attempt.pods:
        return bool(job and not (job.pod_succeeded or job.pod_failed or job.deleting))
    running = [pod for pod in attempt.pods.values() if not (pod.terminal or pod.work.ended)]
    if any(pod.deletion_deadline is None for pod in running):
        return True
    latest = max(
        (pod.deletion_deadline + _NODE_UNREACHABLE_AFTER for pod in running if pod.deletion_deadline),
        default=now,
    )
    return latest if latest > now else False


class CleanupAction(Enum):
    STOP_CONTAINERS = auto()
    """Stop the pod's containers, and keep it for its logs."""
    DELETE = auto()


def cleanup_action_for(
    attempt: JobAttempt, *, is_last_completed: bool, keep_logs: bool
) -> CleanupAction | None:
    """Decides what to do with an attempt that is no longer claimed."""
    job, pod = attempt.job, attempt.pod
    if job is None or job.deleting:
        return CleanupAction.DELETE if any(not pod.deleted_at for pod in attempt.pods.values()) else None
    if pod is None or pod.deleted_at or len(attempt.pods) > 1 or not keep_logs:
        return CleanupAction.DELETE
    if pod.node_unreachable and not pod.terminal:
        return CleanupAction.DELETE
    if pod.terminal or pod.stop_requested:
        return None
    if not pod.work.ended:
        return CleanupAction.STOP_CONTAINERS if is_last_completed else CleanupAction.DELETE
    exiting = pod.result_requested and pod.collector.started_at and not pod.sidecars_running
    return None if exiting else CleanupAction.STOP_CONTAINERS
