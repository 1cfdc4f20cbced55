"""Makes, follows and clears away the Jobs of attempts."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_status import Cause
from treadle.core.attempts.states import AttemptObservation
from treadle.core.queues.dispatch import Usage
from treadle.core.status.runs import claim_of
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.kube.cache import ObjectCache
from treadle.kube.client import ApiError, ConflictError, KubeClient, NotFoundError
from treadle.kube.resources import JOBS, PODS
from treadle.runners.interface import Leftovers
from treadle.runners.job import results
from treadle.runners.job.attempt_state import (
    CleanupAction,
    JobAttempt,
    cleanup_action_for,
    ended_by_itself,
    live_until,
    state_of,
)
from treadle.runners.job.manifest import JOB_LABEL, build_job, job_name
from treadle.runners.job.retention import JobRetention
from treadle.runners.job.tracker import OURS, JobTracker
from treadle.runners.job.views import PodView
from treadle.runners.warning_events import WarningEvents


class JobRunner:
    def __init__(
        self,
        client: KubeClient,
        settings: Settings,
        warnings: WarningEvents,
        now: Callable[[], datetime],
        changed: Callable[[str], None],
    ) -> None:
        self._client = client
        self._settings = settings
        self._now = now
        self._changed = changed
        self._retention = JobRetention(settings.jobs)
        self._tracker = JobTracker(self._retention, warnings, changed)

    def watched(self) -> list[tuple[ObjectCache[Any], dict[str, str]]]:
        """The caches to keep filled, each with its selector."""
        return [(self._tracker.jobs, OURS), (self._tracker.pods, OURS)]

    def observe(self, task: Task) -> AttemptObservation:
        attempt = self._claimed(task)
        seen_working = claim_of(task).running_since is not None
        state = state_of(attempt, self._tracker.warning_about(attempt), seen_working=seen_working)
        return AttemptObservation(state, attempt.origin.job if attempt.origin else None, attempt.confirmed_at)

    async def start(self, task: Task, task_type: ValidatedTaskType) -> None:
        jobs = self._tracker.jobs
        try:
            jobs.put(await self._client.create(JOBS, build_job(task, task_type, self._settings)))
        except ApiError as error:
            if error.is_transient:
                raise
            # Whatever was said to this request, an earlier one may have made the Job.
            await jobs.refresh(self._client, task.metadata.namespace, job_name(task))
            if not isinstance(error, ConflictError):
                message = truncate(f"The API server refused the Job: {error}")
                self._claimed(task).refusal = Cause(reason=Reason.JOB_REFUSED, message=message)

    async def inspect(self, task: Task) -> None:
        attempt, now = self._claimed(task), self._now()
        if attempt.pod and ended_by_itself(attempt.pod):
            await results.collect(self._client, self._tracker.pods, attempt, now)
            return
        namespace, name = task.metadata.namespace, job_name(task)
        await self._tracker.jobs.refresh(self._client, namespace, name)
        await self._read_pods(attempt, namespace, name)
        attempt.confirmed_at = now

    async def refresh(self, namespace: str) -> None:
        for store, selector in self.watched():
            await store.relist(self._client, namespace, selector)

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        if not self._tracker.attempts(uid):
            return None
        claimed = job_name(task) if task and task.status.claim else None
        self._tracker.forget_empty(uid, but=claimed)
        usages, chores, wakes, origin = [], [], [], None
        for name, attempt in self._tracker.attempts(uid).items():
            if name == claimed:
                continue
            origin = attempt.origin
            assert origin
            live = live_until(attempt, now)
            if live:
                usages.append(Usage(uid, origin.queue, origin.task_type, origin.cost, leaving=True))
            kept_until = None if live or task is None else self._kept_until(attempt, now)
            wakes += [time for time in (live, kept_until) if isinstance(time, datetime)]
            wanted = task is not None and bool(live or kept_until)
            spent = task is not None and name == task.status.last_job
            if chore := cleanup_action_for(attempt, spent=spent, wanted=wanted):
                chores.append((chore, attempt))
        if origin is None:
            return None
        clean_up = partial(self._clean_up, chores) if chores else None
        return Leftovers(origin.task_name, origin.queue, tuple(usages), clean_up, min(wakes, default=None))

    def _claimed(self, task: Task) -> JobAttempt:
        return self._tracker.attempt(task.metadata.uid, job_name(task))

    def _kept_until(self, attempt: JobAttempt, now: datetime) -> datetime | None:
        job, pod = attempt.job, attempt.pod
        if job is None or pod is None:
            return None
        attempt.output = None
        if pushed_out := self._retention.admit(job, min(pod.work.finished_at or pod.created_at, now)):
            self._changed(pushed_out.origin.task_uid)
        until = self._retention.kept_until(job)
        return until if until and until > now else None

    async def _read_pods(self, attempt: JobAttempt, namespace: str, job: str) -> None:
        listing = self._client.list(PODS.path(namespace), {"labelSelector": f"{JOB_LABEL}={job}"})
        await self._tracker.pods.put_listing(listing, expected=list(attempt.pods))

    async def _clean_up(self, chores: list[tuple[CleanupAction, JobAttempt]]) -> None:
        for chore, attempt in chores:
            if chore is CleanupAction.HALT and attempt.pod:
                await self._halt(attempt.pod)
            elif chore is CleanupAction.DELETE:
                await self._delete(attempt)

    async def _delete(self, attempt: JobAttempt) -> None:
        if job := attempt.job:
            await self._client.delete(JOBS.path(job.origin.queue.namespace, job.origin.job), uid=job.uid)
            if not attempt.pods:
                # A pod that the watch has not shown yet must go on counting when the Job no longer does.
                await self._read_pods(attempt, job.origin.queue.namespace, job.origin.job)
            self._tracker.jobs.drop(job.uid)
        # The garbage collector would get to the pods too, but it may be minutes behind.
        for pod in [pod for pod in attempt.pods.values() if not pod.deleted_at]:
            deleted = await self._client.delete(PODS.path(pod.origin.queue.namespace, pod.name), uid=pod.uid)
            if deleted and "deletionTimestamp" in deleted["metadata"] and not pod.terminal:
                self._tracker.pods.put(deleted)
            else:
                self._tracker.pods.drop(pod.uid)

    async def _halt(self, pod: PodView) -> None:
        """A deadline that has passed is the one way to stop a pod's containers and keep their logs."""
        path = PODS.path(pod.origin.queue.namespace, pod.name)
        try:
            self._tracker.pods.put(await self._client.patch(path, {"spec": {"activeDeadlineSeconds": 1}}))
        except NotFoundError:
            self._tracker.pods.drop(pod.uid)
