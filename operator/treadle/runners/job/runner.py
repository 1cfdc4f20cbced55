"""Implements the runner interface for Jobs: creates them, follows them, and deletes them afterwards."""

from datetime import datetime
from functools import partial
from typing import Any

from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Cause
from treadle.core.attempts.states import AttemptObservation
from treadle.core.queues.dispatch import Usage
from treadle.core.status.runs import get_task_claim
from treadle.core.task_types.validated_type import ValidatedTaskType
from treadle.kube.cache import ObjectCache
from treadle.kube.client import ApiError, ConflictError, NotFoundError
from treadle.kube.resources import JOBS, PODS
from treadle.kube.store import Selectors
from treadle.runners.interface import Leftovers, Runner, RunnerDependencies
from treadle.runners.job import results
from treadle.runners.job.attempt_state import (
    CleanupAction,
    JobAttempt,
    cleanup_action_for,
    exited_on_its_own,
    job_attempt_state,
    may_run_until,
)
from treadle.runners.job.manifest import JOB_LABEL, build_job, job_name
from treadle.runners.job.retention import JobRetention
from treadle.runners.job.tracker import JOB_SELECTOR, JobTracker
from treadle.runners.job.views import JobPodSummary


class JobRunner(Runner):
    def __init__(self, dependencies: RunnerDependencies) -> None:
        super().__init__(dependencies)
        self._store = dependencies.store
        self._retention = JobRetention(dependencies.settings.jobs)
        self._tracker = JobTracker(dependencies, self._retention)

    def watches(self) -> list[tuple[ObjectCache[Any], Selectors]]:
        return [(self._tracker.jobs, JOB_SELECTOR), (self._tracker.pods, JOB_SELECTOR)]

    def observe(self, task: Task) -> AttemptObservation:
        attempt = self._claimed_attempt(task)
        seen_running = get_task_claim(task).running_since is not None
        state = job_attempt_state(attempt, self._tracker.warning_for(attempt), seen_running=seen_running)
        job = attempt.identity.job if attempt.identity else None
        return AttemptObservation(state, job, attempt.inspected_at)

    async def start(self, task: Task, task_type: ValidatedTaskType) -> None:
        jobs = self._tracker.jobs
        try:
            jobs.put(await self._store.create(JOBS, build_job(task, task_type, self.dependencies.settings)))
        except ApiError as error:
            if error.is_transient:
                raise
            # Whatever the answer to this request was, an earlier request may have created the Job.
            await jobs.refresh(task.metadata.namespace, job_name(task))
            if not isinstance(error, ConflictError):
                message = truncate(f"The API server refused the Job: {error}")
                self._claimed_attempt(task).refusal = Cause(reason=Reason.JOB_REFUSED, message=message)

    async def inspect(self, task: Task) -> None:
        attempt, now = self._claimed_attempt(task), self.dependencies.clock.now()
        if attempt.pod and exited_on_its_own(attempt.pod):
            await results.collect_result(self.dependencies.pod_streams, self._tracker.pods, attempt, now)
            return
        namespace, name = task.metadata.namespace, job_name(task)
        await self._tracker.jobs.refresh(namespace, name)
        await self._relist_pods(attempt, namespace, name)
        attempt.inspected_at = now

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        if not self._tracker.attempts_of(uid):
            return None
        claimed = job_name(task) if task and task.status.claim else None
        self._tracker.remove_empty_attempts(uid, keep=claimed)
        usages, actions, requeue_times, identity = [], [], [], None
        for name, attempt in self._tracker.attempts_of(uid).items():
            if name == claimed:
                continue
            identity = attempt.identity
            assert identity
            alive_until = may_run_until(attempt, now)
            if alive_until:
                usages.append(Usage(uid, identity.queue, identity.task_type, identity.cost, terminating=True))
            kept_until = None if alive_until or task is None else self._retention_deadline(attempt, now)
            requeue_times += [time for time in (alive_until, kept_until) if isinstance(time, datetime)]
            keep_logs = task is not None and bool(alive_until or kept_until)
            is_last = task is not None and name == task.status.last_job
            if action := cleanup_action_for(attempt, is_last_completed=is_last, keep_logs=keep_logs):
                actions.append((action, attempt))
        if identity is None:
            return None
        clean_up = partial(self._clean_up, actions) if actions else None
        requeue_at = min(requeue_times, default=None)
        return Leftovers(identity.task_name, identity.queue, tuple(usages), clean_up, requeue_at)

    def _claimed_attempt(self, task: Task) -> JobAttempt:
        return self._tracker.get_or_create_attempt(task.metadata.uid, job_name(task))

    def _retention_deadline(self, attempt: JobAttempt, now: datetime) -> datetime | None:
        job, pod = attempt.job, attempt.pod
        if job is None or pod is None:
            return None
        attempt.output = None
        if evicted := self._retention.add(job, min(pod.work.finished_at or pod.created_at, now)):
            self.dependencies.enqueue_task(evicted.identity.task_uid)
        until = self._retention.kept_until(job)
        return until if until and until > now else None

    async def _relist_pods(self, attempt: JobAttempt, namespace: str, job: str) -> None:
        selectors = {"labelSelector": f"{JOB_LABEL}={job}"}
        await self._tracker.pods.relist(namespace, selectors, expected=list(attempt.pods))

    async def _clean_up(self, actions: list[tuple[CleanupAction, JobAttempt]]) -> None:
        for action, attempt in actions:
            if action is CleanupAction.STOP_CONTAINERS and attempt.pod:
                await self._stop_containers(attempt.pod)
            elif action is CleanupAction.DELETE:
                await self._delete_job_and_pods(attempt)

    async def _delete_job_and_pods(self, attempt: JobAttempt) -> None:
        if job := attempt.job:
            await self._store.delete(JOBS, job.identity.queue.namespace, job.identity.job, uid=job.uid)
            if not attempt.pods:
                # A pod that the watch has not delivered yet must still count as usage once the Job is gone.
                await self._relist_pods(attempt, job.identity.queue.namespace, job.identity.job)
            self._tracker.jobs.remove(job.uid)
        # The garbage collector would delete the pods too, but it may be minutes behind.
        for pod in [pod for pod in attempt.pods.values() if not pod.deleted_at]:
            deleted = await self._store.delete(PODS, pod.identity.queue.namespace, pod.name, uid=pod.uid)
            if deleted and "deletionTimestamp" in deleted["metadata"] and not pod.terminal:
                self._tracker.pods.put(deleted)
            else:
                self._tracker.pods.remove(pod.uid)

    async def _stop_containers(self, pod: JobPodSummary) -> None:
        """An expired deadline is the only way to stop a pod's containers and keep their logs."""
        namespace, changes = pod.identity.queue.namespace, {"spec": {"activeDeadlineSeconds": 1}}
        try:
            self._tracker.pods.put(await self._store.patch(PODS, namespace, pod.name, changes))
        except NotFoundError:
            self._tracker.pods.remove(pod.uid)
