"""A Job or CronJob as a TaskType and a Task, with a note on all that does not carry over as it was."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.api.durations import LONGEST, format_duration
from treadle.api.names import API_VERSION
from treadle.cli.importing.pods import JOB_LABELS, pod_fields, without_empty
from treadle.cli.importing.schedules import schedule_for
from treadle.cli.importing.source import CronJobSpec, JobSpec, Metadata, Note, Notes, Part, Workload

P = TypeVar("P", bound=Part)

ALWAYS_DIFFERENT = (
    "Each attempt waits for room in its queue, and its pod has a small second container. "
    "The work's container is named task. An evicted pod spends no attempt. "
    "Suspending stops a running attempt, and slots that pass meanwhile are not made up."
)

# The Job controller's.
_BACKOFF = {"initial": "10s", "factor": 2, "max": "10m"}
_MOST_ATTEMPTS = 1_000_000
_ONE_POD = "a run is one pod; for many, use forEach on a Pool type, or a Task for each"
_KEPT = "the Helm values jobs.keep and jobs.keepFor say how long finished Jobs stay"
_REASONS = {
    **dict.fromkeys(("backoffLimitPerIndex", "maxFailedIndexes", "successPolicy"), _ONE_POD),
    **dict.fromkeys(("successfulJobsHistoryLimit", "failedJobsHistoryLimit"), _KEPT),
    **dict.fromkeys(("selector", "manualSelector"), "each attempt's Job selects its own pod"),
    "completionMode": f"there is no JOB_COMPLETION_INDEX: {_ONE_POD}",
    "podFailurePolicy": "to fail without retries, write error.retry: false to TREADLE_RESULT_FILE",
    "managedBy": "Treadle makes and manages the Jobs",
}
# What the API server fills in.
_HARMLESS = {
    "completionMode": ["NonIndexed"],
    "manualSelector": [False],
    "podReplacementPolicy": ["Failed", "TerminatingOrFailed"],
    "successfulJobsHistoryLimit": [3],
    "failedJobsHistoryLimit": [1],
}
_BOOKKEEPING = (
    "kubectl.kubernetes.io/last-applied-configuration",
    "batch.kubernetes.io/",
    "argocd.argoproj.io/tracking-id",
)
# In a later wave than its Task, a type would never be applied.
_WAVE = "argocd.argoproj.io/sync-wave"
_HOOKS = ("helm.sh/hook", "argocd.argoproj.io/hook")


class MalformedError(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Imported:
    manifests: list[dict[str, Any]]
    notes: list[Note]


def imported(body: dict[str, Any], timeout: timedelta) -> Imported:
    """`timeout` is for work that has no deadline, since every attempt must have one."""
    notes = Notes()
    version, kind = str(body.get("apiVersion")), body.get("kind")
    if not (body.get("apiVersion") and kind):
        raise MalformedError("a manifest needs apiVersion and kind")
    if not version.startswith("batch/") or kind not in ("Job", "CronJob"):
        notes.dropped("kind", "only Jobs and CronJobs are imported; go on applying this as it is")
        return Imported([], notes.taken)
    workload = _read(Workload, body)
    notes.drop_extras(workload, {}, {"apiVersion": [version], "kind": [kind]})
    if any(owner.get("kind") == "CronJob" for owner in workload.metadata.owner_references):
        notes.dropped("kind", "it is one run of a CronJob; import that instead")
        return Imported([], notes.taken)
    if kind == "CronJob":
        type_spec, task_spec = _from_cron_job(
            _read(CronJobSpec, workload.spec, "spec"), timeout, notes.under("spec")
        )
    else:
        job = _read(JobSpec, workload.spec, "spec")
        type_spec, task_spec = _from_job(job, timeout, notes.under("spec"), recurring=False)
        if workload.status.get("startTime"):
            notes.changed("status", "the Job has already started, and its Task will do the work again")
    return Imported(_manifests(workload.metadata, type_spec, task_spec, notes.under("metadata")), notes.taken)


def _read(model: type[P], raw: Any, *prefix: str) -> P:
    try:
        return model.model_validate({} if raw is None else raw, by_name=False)
    except ValidationError as error:
        raise MalformedError(format_validation_error(error, *prefix)) from None


def _from_cron_job(
    spec: CronJobSpec, timeout: timedelta, notes: Notes
) -> tuple[dict[str, Any], dict[str, Any]]:
    schedule, template, inner = schedule_for(spec, notes), spec.job_template, notes.under("jobTemplate")
    notes.drop_extras(spec, _REASONS, _HARMLESS)
    inner.drop_extras(template, {})
    if template.metadata.labels or template.metadata.annotations:
        inner.dropped("metadata", "Jobs get only Treadle's labels and annotations; pods keep their own")
    type_spec, task_spec = _from_job(template.spec, timeout, inner.under("spec"), recurring=True)
    return type_spec, {"schedule": schedule} | task_spec | ({"suspend": True} if spec.suspend else {})


def _from_job(
    job: JobSpec, timeout: timedelta, notes: Notes, *, recurring: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    extras = job.model_extra or {}
    own_selector = {} if extras.get("manualSelector") else {"selector": [extras.get("selector")]}
    notes.drop_extras(job, _REASONS, _HARMLESS | own_selector)
    if job.parallelism > 1:
        notes.dropped("parallelism", _ONE_POD)
    if job.completions != 1:
        notes.dropped("completions", _ONE_POD)

    type_spec: dict[str, Any] = {
        "timeout": _timeout(job, timeout, notes),
        "maxAttempts": min(job.backoff_limit + 1, _MOST_ATTEMPTS),
    }
    if job.backoff_limit:
        type_spec["backoff"] = _BACKOFF
    else:
        # With no retries, a Job does not replace a lost pod either. `Close` would end a schedule.
        type_spec["onWorkerLoss"] = "Reschedule" if recurring else "Close"

    task_spec: dict[str, Any] = {"suspend": True} if job.suspend or not job.parallelism else {}
    if job.ttl_seconds_after_finished is not None and recurring:
        notes.dropped("ttlSecondsAfterFinished", _KEPT)
    elif job.ttl_seconds_after_finished is not None:
        task_spec["ttlAfterFinished"] = _duration(job.ttl_seconds_after_finished)
    fields = pod_fields(job.template, notes.under("template"))
    template = {"podTemplate": fields.pop("podTemplate")}
    return fields | type_spec | template, task_spec


def _timeout(job: JobSpec, otherwise: timedelta, notes: Notes) -> str:
    whole, of_pod = job.active_deadline_seconds, job.template.spec.active_deadline_seconds
    if whole:
        notes.changed(
            "activeDeadlineSeconds", "as timeout, it is for each attempt, from when the work starts"
        )
    if of_pod:
        notes.under("template", "spec").changed(
            "activeDeadlineSeconds", "as timeout, it counts from when the work starts"
        )
    if stated := [seconds for seconds in (whole, of_pod) if seconds]:
        return _duration(min(stated))
    limit = format_duration(otherwise)
    notes.changed(
        "activeDeadlineSeconds", f"there is none, but an attempt is now stopped after {limit} (--timeout)"
    )
    return limit


def _duration(seconds: int) -> str:
    return format_duration(timedelta(seconds=min(seconds, LONGEST.total_seconds())))


def _manifests(
    about: Metadata, type_spec: dict[str, Any], task_spec: dict[str, Any], notes: Notes
) -> list[dict[str, Any]]:
    for field, stated in (("ownerReferences", about.owner_references), ("finalizers", about.finalizers)):
        if stated:
            notes.dropped(field, "they concern the old object")
    if any(hook in about.annotations for hook in _HOOKS):
        notes.changed("annotations", "only the Task is a hook; see that its TaskType is applied before it")
    shared = {
        "namespace": about.namespace,
        "labels": {key: value for key, value in about.labels.items() if key not in JOB_LABELS},
    }
    annotations = {key: value for key, value in about.annotations.items() if not key.startswith(_BOOKKEEPING)}
    name = about.name or (about.generate_name or "").rstrip("-.")
    naming = {"name": name} if about.name else {"generateName": about.generate_name}
    wave = without_empty({_WAVE: annotations.get(_WAVE)})
    parts = [
        ("TaskType", {"name": name} | shared | {"annotations": wave}, type_spec),
        ("Task", naming | shared | {"annotations": annotations}, {"taskType": name} | task_spec),
    ]
    return [
        {"apiVersion": API_VERSION, "kind": kind, "metadata": without_empty(metadata), "spec": spec}
        for kind, metadata, spec in parts
    ]
