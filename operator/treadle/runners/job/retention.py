"""Decides which finished Jobs are kept for their logs, which is the newest few of each TaskType."""

from datetime import datetime

from treadle.api.settings import JobSettings
from treadle.core.task_types.keys import TaskTypeKey
from treadle.runners.job.views import JobSummary


class JobRetention:
    def __init__(self, settings: JobSettings) -> None:
        self._settings = settings
        self._kept: dict[TaskTypeKey, dict[str, JobSummary]] = {}
        self._expiry: dict[str, datetime] = {}

    def add(self, job: JobSummary, finished_at: datetime) -> JobSummary | None:
        """Keeps a finished Job, and returns the older one that is evicted as a result."""
        if job.uid in self._expiry:
            return None
        self._expiry[job.uid] = finished_at + self._settings.keep_for
        kept = self._kept.setdefault(_task_type_key(job), {})
        kept[job.uid] = job
        if len(kept) <= self._settings.keep:
            return None
        return kept.pop(min(kept, key=self._expiry.__getitem__))

    def kept_until(self, job: JobSummary) -> datetime | None:
        return self._expiry[job.uid] if job.uid in self._kept.get(_task_type_key(job), ()) else None

    def forget(self, job: JobSummary) -> None:
        self._expiry.pop(job.uid, None)
        kept = self._kept.get(_task_type_key(job), {})
        kept.pop(job.uid, None)
        if not kept:
            self._kept.pop(_task_type_key(job), None)


def _task_type_key(job: JobSummary) -> TaskTypeKey:
    return TaskTypeKey(job.identity.queue.namespace, job.identity.task_type)
