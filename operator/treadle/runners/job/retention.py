"""Which finished Jobs stay for their logs: the newest few of each type."""

from datetime import datetime

from treadle.api.settings import JobSettings
from treadle.core.task_types.policy import TaskTypeKey
from treadle.runners.job.views import JobView


class JobRetention:
    def __init__(self, settings: JobSettings) -> None:
        self._settings = settings
        self._kept: dict[TaskTypeKey, dict[str, JobView]] = {}
        self._expiry: dict[str, datetime] = {}

    def admit(self, job: JobView, finished_at: datetime) -> JobView | None:
        """Keeps a finished Job, and returns the one that this pushes out."""
        if job.uid in self._expiry:
            return None
        self._expiry[job.uid] = finished_at + self._settings.keep_for
        kept = self._kept.setdefault(_type_of(job), {})
        kept[job.uid] = job
        if len(kept) <= self._settings.keep:
            return None
        return kept.pop(min(kept, key=self._expiry.__getitem__))

    def kept_until(self, job: JobView) -> datetime | None:
        return self._expiry[job.uid] if job.uid in self._kept.get(_type_of(job), ()) else None

    def forget(self, job: JobView) -> None:
        self._expiry.pop(job.uid, None)
        kept = self._kept.get(_type_of(job), {})
        kept.pop(job.uid, None)
        if not kept:
            self._kept.pop(_type_of(job), None)


def _type_of(job: JobView) -> TaskTypeKey:
    return TaskTypeKey(job.origin.queue.namespace, job.origin.task_type)
