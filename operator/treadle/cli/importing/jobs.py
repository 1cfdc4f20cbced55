"""Converts one Job or CronJob to a TaskType and a Task, and notes everything that will behave differently."""

from datetime import timedelta
from typing import Any, TypeVar

from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.api.durations import MAX_DURATION, format_duration
from treadle.api.names import API_VERSION
from treadle.cli.importing import job_models as models
from treadle.cli.importing.cron_schedules import convert_schedule
from treadle.cli.importing.notes import ImportNotes
from treadle.cli.importing.pods import convert_pod_template, drop_empty_fields, drop_job_labels

M = TypeVar("M", bound=models.SourceManifestPart)
_SpecPair = tuple[dict[str, Any], dict[str, Any]]
"""The spec of a TaskType and the spec of its Task."""

_JOB_CONTROLLER_BACKOFF = {"initial": "10s", "factor": 2, "max": "10m"}
_MAX_ATTEMPTS = 1_000_000
_SINGLE_POD_NOTE = "a run is one pod; for parallel work, use forEach with a Pool type, or several Tasks"
_RETENTION_NOTE = "the Helm values jobs.keep and jobs.keepFor control how long finished Jobs are kept"
_DROP_REASONS = {
    **dict.fromkeys(("backoffLimitPerIndex", "maxFailedIndexes", "successPolicy"), _SINGLE_POD_NOTE),
    **dict.fromkeys(("successfulJobsHistoryLimit", "failedJobsHistoryLimit"), _RETENTION_NOTE),
    **dict.fromkeys(("selector", "manualSelector"), "the Job of each attempt selects its own pod"),
    "completionMode": f"JOB_COMPLETION_INDEX is not set, because {_SINGLE_POD_NOTE}",
    "podFailurePolicy": "to fail without retries, write error.retry: false to TREADLE_RESULT_FILE",
    "managedBy": "Treadle creates and manages the Jobs",
}
# The API server fills in these values, so an exported manifest has them even if its author set nothing.
_SERVER_DEFAULTS = {
    "completionMode": ["NonIndexed"],
    "manualSelector": [False],
    "podReplacementPolicy": ["Failed", "TerminatingOrFailed"],
    "successfulJobsHistoryLimit": [3],
    "failedJobsHistoryLimit": [1],
}
# Tools add annotations with these prefixes to track the original object.
_TRACKING_ANNOTATIONS = (
    "kubectl.kubernetes.io/last-applied-configuration",
    "batch.kubernetes.io/",
    "argocd.argoproj.io/tracking-id",
)
_SYNC_WAVE_ANNOTATION = "argocd.argoproj.io/sync-wave"
_HOOK_ANNOTATIONS = ("helm.sh/hook", "argocd.argoproj.io/hook")


class MalformedJobError(Exception):
    """The manifest is not a valid Job or CronJob."""


def convert_manifest(body: dict[str, Any], timeout: timedelta, notes: ImportNotes) -> list[dict[str, Any]]:
    """Returns a TaskType and a Task, or an empty list if the object is not one to import.

    Every attempt needs a time limit, so `timeout` is used if the Job has no activeDeadlineSeconds.
    """
    version, kind = str(body.get("apiVersion")), body.get("kind")
    if not (body.get("apiVersion") and kind):
        raise MalformedJobError("a manifest needs apiVersion and kind")
    if not version.startswith("batch/") or kind not in ("Job", "CronJob"):
        notes.add_dropped("kind", "only Jobs and CronJobs are imported; keep applying this object as it is")
        return []
    source = _parse_source_model(models.SourceJobOrCronJob, body)
    notes.add_unknown_fields(source, {}, {"apiVersion": [version], "kind": [kind]})
    if any(owner.get("kind") == "CronJob" for owner in source.metadata.owner_references):
        notes.add_dropped("kind", "this Job was created by a CronJob; import the CronJob instead")
        return []
    if kind == "CronJob":
        cron_job = _parse_source_model(models.SourceCronJobSpec, source.spec, "spec")
        specs = _convert_cron_job(cron_job, timeout, notes.for_child("spec"))
    else:
        job = _parse_source_model(models.SourceJobSpec, source.spec, "spec")
        specs = _convert_job(job, timeout, notes.for_child("spec"), recurring=False)
        if source.status.get("startTime"):
            notes.add_changed("status", "the Job has already started, and its Task will do the work again")
    return _build_manifests(source.metadata, specs, notes.for_child("metadata"))


def _parse_source_model(model: type[M], raw: Any, *path: str) -> M:
    try:
        return model.model_validate({} if raw is None else raw, by_name=False)
    except ValidationError as error:
        raise MalformedJobError(format_validation_error(error, *path)) from None


def _convert_cron_job(spec: models.SourceCronJobSpec, timeout: timedelta, notes: ImportNotes) -> _SpecPair:
    schedule = convert_schedule(spec, notes)
    notes.add_unknown_fields(spec, _DROP_REASONS, _SERVER_DEFAULTS)
    template, notes = spec.job_template, notes.for_child("jobTemplate")
    notes.add_unknown_fields(template, {})
    if template.metadata.labels or template.metadata.annotations:
        notes.add_dropped("metadata", "Jobs get only Treadle's labels and annotations; pods keep their own")
    type_spec, task_spec = _convert_job(template.spec, timeout, notes.for_child("spec"), recurring=True)
    return type_spec, {"schedule": schedule} | task_spec | ({"suspend": True} if spec.suspend else {})


def _convert_job(
    job: models.SourceJobSpec, timeout: timedelta, notes: ImportNotes, *, recurring: bool
) -> _SpecPair:
    extras = job.model_extra or {}
    generated_selector = {} if extras.get("manualSelector") else {"selector": [extras.get("selector")]}
    notes.add_unknown_fields(job, _DROP_REASONS, _SERVER_DEFAULTS | generated_selector)
    if job.parallelism > 1:
        notes.add_dropped("parallelism", _SINGLE_POD_NOTE)
    if job.completions != 1:
        notes.add_dropped("completions", _SINGLE_POD_NOTE)

    type_spec: dict[str, Any] = {"timeout": _convert_deadline(job, timeout, notes)}
    type_spec["maxAttempts"] = min(job.backoff_limit + 1, _MAX_ATTEMPTS)
    if job.backoff_limit:
        type_spec["backoff"] = _JOB_CONTROLLER_BACKOFF
    else:
        # A Job without retries does not replace a lost pod either. `Close` would end a recurring Task.
        type_spec["onWorkerLoss"] = "Reschedule" if recurring else "Close"

    task_spec: dict[str, Any] = {"suspend": True} if job.suspend or not job.parallelism else {}
    if job.ttl_seconds_after_finished is not None and recurring:
        notes.add_dropped("ttlSecondsAfterFinished", _RETENTION_NOTE)
    elif job.ttl_seconds_after_finished is not None:
        task_spec["ttlAfterFinished"] = _seconds_to_duration(job.ttl_seconds_after_finished)
    pod_fields = convert_pod_template(job.template, notes.for_child("template"))
    # The long podTemplate goes last, which makes the printed manifest easier to read.
    pod_template = pod_fields.pop("podTemplate")
    return pod_fields | type_spec | {"podTemplate": pod_template}, task_spec


def _convert_deadline(job: models.SourceJobSpec, default: timedelta, notes: ImportNotes) -> str:
    """Returns the TaskType's `timeout`, which is the shorter of the Job's and the pod's deadlines."""
    field = "activeDeadlineSeconds"
    job_seconds, pod_seconds = job.active_deadline_seconds, job.template.spec.active_deadline_seconds
    if job_seconds:
        notes.add_changed(field, "it becomes the timeout of each attempt, counted from when the work starts")
    if pod_seconds:
        message = "it becomes the timeout, counted from when the work starts"
        notes.for_child("template", "spec").add_changed(field, message)
    if deadlines := [seconds for seconds in (job_seconds, pod_seconds) if seconds]:
        return _seconds_to_duration(min(deadlines))
    timeout = format_duration(default)
    notes.add_changed(field, f"it is not set, so each attempt is stopped after {timeout}; see --timeout")
    return timeout


def _seconds_to_duration(seconds: int) -> str:
    return format_duration(timedelta(seconds=min(seconds, MAX_DURATION.total_seconds())))


def _build_manifests(
    source: models.SourceMetadata, specs: _SpecPair, notes: ImportNotes
) -> list[dict[str, Any]]:
    for field, value in (("ownerReferences", source.owner_references), ("finalizers", source.finalizers)):
        if value:
            notes.add_dropped(field, "they apply only to the original object")
    if any(hook in source.annotations for hook in _HOOK_ANNOTATIONS):
        notes.add_changed("annotations", "only the Task is a hook; make sure its TaskType is applied first")
    shared = {"namespace": source.namespace, "labels": drop_job_labels(source.labels)}
    annotations = {k: v for k, v in source.annotations.items() if not k.startswith(_TRACKING_ANNOTATIONS)}
    type_name = source.name or (source.generate_name or "").rstrip("-.")
    task_name = {"name": source.name} if source.name else {"generateName": source.generate_name}
    # If the TaskType were in a later sync wave than its Task, Argo CD would never apply it.
    sync_wave = drop_empty_fields({_SYNC_WAVE_ANNOTATION: annotations.get(_SYNC_WAVE_ANNOTATION)})
    type_spec, task_spec = specs
    objects = [
        ("TaskType", {"name": type_name} | shared | {"annotations": sync_wave}, type_spec),
        ("Task", task_name | shared | {"annotations": annotations}, {"taskType": type_name} | task_spec),
    ]
    return [
        {"apiVersion": API_VERSION, "kind": kind, "metadata": drop_empty_fields(metadata), "spec": spec}
        for kind, metadata, spec in objects
    ]
