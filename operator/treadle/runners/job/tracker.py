"""Sorts watched Jobs and pods into the attempts that they belong to."""

from collections.abc import Callable
from dataclasses import replace

from treadle.api.task_status import Cause
from treadle.kube.cache import ObjectCache
from treadle.kube.resources import JOBS, PODS
from treadle.runners.job.attempt_state import JobAttempt
from treadle.runners.job.manifest import JOB_LABEL
from treadle.runners.job.retention import JobRetention
from treadle.runners.job.views import JobView, Origin, PodView, view_job, view_pod
from treadle.runners.warning_events import WarningEvents

OURS = {"labelSelector": JOB_LABEL}


class JobTracker:
    def __init__(
        self, retention: JobRetention, warnings: WarningEvents, changed: Callable[[str], None]
    ) -> None:
        self.jobs = ObjectCache(JOBS, view_job, self._job_changed)
        self.pods = ObjectCache(PODS, view_pod, self._pod_changed)
        self._warnings = warnings
        self._retention = retention
        self._changed = changed
        self._attempts: dict[str, dict[str, JobAttempt]] = {}
        warnings.listeners.append(self._warned)

    def attempts(self, task_uid: str) -> dict[str, JobAttempt]:
        """By the name of their Job."""
        return self._attempts.get(task_uid, {})

    def attempt(self, task_uid: str, job: str) -> JobAttempt:
        return self._attempts.setdefault(task_uid, {}).setdefault(job, JobAttempt())

    def forget_empty(self, task_uid: str, *, but: str | None) -> None:
        attempts = self.attempts(task_uid)
        for job in [job for job, attempt in attempts.items() if job != but and attempt.origin is None]:
            del attempts[job]
        if not attempts:
            self._attempts.pop(task_uid, None)

    def warning_about(self, attempt: JobAttempt) -> Cause | None:
        subject = attempt.pod or attempt.job
        return self._warnings.about(subject.uid) if subject else None

    def _job_changed(self, old: JobView | None, new: JobView | None) -> None:
        job = new or old
        assert job
        self._touch(job.origin).job = new
        if new is None:
            self._retention.forget(job)

    def _pod_changed(self, old: PodView | None, new: PodView | None) -> None:
        known = self._touch(old.origin).pods.pop(old.uid, None) if old else None
        if new and known and known.deleted_at:
            # The kubelet's last delete moves the timestamp to after the work has ended.
            new = replace(new, deleted_at=known.deleted_at)
        if new:
            self._touch(new.origin).pods[new.uid] = new

    def _warned(self, uid: str) -> None:
        if subject := self.pods.get(uid) or self.jobs.get(uid):
            self._changed(subject.origin.task_uid)

    def _touch(self, origin: Origin) -> JobAttempt:
        attempt = self.attempt(origin.task_uid, origin.job)
        attempt.confirmed_at = None
        self._changed(origin.task_uid)
        return attempt
