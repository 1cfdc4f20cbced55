"""Fetches the result file of work that has ended, from the log of the pod's collector container."""

from datetime import datetime, timedelta
from http import HTTPStatus

from treadle.api.limits import MAX_RESULT_FILE_BYTES, truncate
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause
from treadle.kube.cache import ObjectCache
from treadle.kube.client import ApiError, KubeError
from treadle.kube.pod_streams import PodStreams
from treadle.kube.resources import PODS
from treadle.runners.job import collector
from treadle.runners.job.attempt_state import JobAttempt
from treadle.runners.job.views import JobPodSummary

_GIVE_UP_AFTER = timedelta(minutes=5)
_WAIT_SECONDS = 3


class ResultNotReadyError(KubeError):
    pass


async def collect_result(
    streams: PodStreams, pods: ObjectCache[JobPodSummary], attempt: JobAttempt, now: datetime
) -> None:
    """Sets the attempt's output, or raises so that the reconcile loop tries again."""
    pod = attempt.pod
    assert pod
    try:
        attempt.output = await _read_result_from_log(streams, pods, pod, now)
    except KubeError as error:
        # This raises while the API server itself is down, so that time does not count towards giving up.
        await pods.refresh(pod.identity.queue.namespace, pod.name)
        if isinstance(error, ApiError) and error.status in (
            HTTPStatus.UNAUTHORIZED,
            HTTPStatus.TOO_MANY_REQUESTS,
        ):
            raise
        why = truncate(str(error), 500)
        if attempt.collect_failing_since is None:
            attempt.collect_failing_since = now
        elif now - attempt.collect_failing_since > _GIVE_UP_AFTER:
            attempt.output = collector.result_lost_cause(why)
            return
        else:
            message = f"The work has ended, and its result cannot be read yet: {why}"
            attempt.collect_problem = Cause(reason=Reason.COLLECTING_RESULT, message=message)
        raise


async def _read_result_from_log(
    streams: PodStreams, pods: ObjectCache[JobPodSummary], pod: JobPodSummary, now: datetime
) -> bytes | Cause:
    if not pod.collector.ended and not pod.terminal:
        # The value is new each time, because the kubelet sometimes misses a change for a minute.
        await _signal_collector(pods, pod, now.isoformat())
    if pod.collector.started_at is None and not pod.collector.ended:
        waiting = f"{pod.collector.reason} {pod.collector.message}".strip()
        why = f"container {collector.NAME} has not started: {waiting}"
        if pod.terminal:
            return collector.result_lost_cause(why)
        raise ResultNotReadyError(why)

    # The log has the result about a second before the pod's status does.
    params = {"container": collector.NAME, "limitBytes": str(2 * MAX_RESULT_FILE_BYTES)}
    printed = []
    async with streams.follow_log(pod.identity.queue.namespace, pod.name, params, _WAIT_SECONDS) as lines:
        async for line in lines:
            printed.append(line)
            if line == collector.END:
                break
    if (output := collector.parse_printed_result(b"\n".join(printed))) is not None:
        if isinstance(output, bytes) and len(output) > collector.SMALL_BYTES and not pod.collector.ended:
            await _signal_collector(pods, pod, collector.RECEIVED)
        return output
    why = f"container {collector.NAME} stopped without printing it"
    if pod.collector.exit_code:
        return collector.result_lost_cause(why)
    raise ResultNotReadyError(why)


async def _signal_collector(pods: ObjectCache[JobPodSummary], pod: JobPodSummary, value: str) -> None:
    changes = {"metadata": {"annotations": {collector.SIGNAL_ANNOTATION: value}}}
    pods.put(await pods.store.patch(PODS, pod.identity.queue.namespace, pod.name, changes))
