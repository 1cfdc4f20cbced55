"""Builds the Job for a claimed attempt."""

import base64
import math
from datetime import timedelta

from treadle.api import names
from treadle.api.limits import compact_json
from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.core.attempts.environment import params_as_env
from treadle.core.status.runs import (
    build_attempt_context,
    current_attempt_number,
    get_attempt_params,
    get_task_claim,
)
from treadle.core.task_types.validated_type import ValidatedTaskType
from treadle.runners.job import collector
from treadle.runners.pod_templates import (
    Manifest,
    build_pod_template,
    merge_manifests,
    owner_reference,
    use_worker_command,
)

JOB_LABEL = f"{names.GROUP}/job"
COST_ANNOTATION = f"{names.GROUP}/cost"
_CONTEXT_ANNOTATION = f"{names.GROUP}/context"

_MOUNTS = [
    {"name": "treadle-in", "mountPath": collector.IN_DIR, "readOnly": True},
    {"name": "treadle-out", "mountPath": collector.OUT_DIR},
]
_FILES = {"context.json": _CONTEXT_ANNOTATION, collector.SIGNAL_FILE_NAME: collector.SIGNAL_ANNOTATION}
_VOLUMES = [
    {
        "name": "treadle-in",
        "downwardAPI": {
            "items": [
                {"path": path, "fieldRef": {"fieldPath": f"metadata.annotations['{annotation}']"}}
                for path, annotation in _FILES.items()
            ]
        },
    },
    {"name": "treadle-out", "emptyDir": {}},
]

# A pod's annotations may be 256 KiB together, and Linux takes no variable over 128 KiB.
_MAX_ANNOTATION_BYTES = 200 * 1024
_MAX_VARIABLE_BYTES = 100_000
_UNPACKED_CONTEXT = f"{collector.OUT_DIR}/context.json"

_DEADLINE_MARGIN = timedelta(seconds=5)
_MAX_DEADLINE_SECONDS = 2**31 - 1
# This leaves space for the suffix of the pod's name, which would otherwise be truncated.
_MAX_NAME_LENGTH = 57


def job_name(task: Task) -> str:
    """Every replica derives the same name from a claim, so the claim can start only one Job."""
    suffix = names.short_hash(task.metadata.uid, get_task_claim(task).token)
    return names.name_with_suffix(task.metadata.name, suffix, _MAX_NAME_LENGTH)


def build_job(task: Task, task_type: ValidatedTaskType, settings: Settings) -> Manifest:
    metadata = _labels_and_annotations(task)
    template = merge_manifests(_build_job_pod(task, task_type, settings), {"metadata": metadata})
    identity = {"name": job_name(task), "namespace": task.metadata.namespace}
    return {
        "metadata": identity | metadata | {"ownerReferences": [owner_reference("Task", task.metadata)]},
        "spec": {"backoffLimit": 0, "template": template},
    }


def _labels_and_annotations(task: Task) -> Manifest:
    """These are enough to account for a Job or pod whose Task is gone. Annotations hold the full names."""
    claim = get_task_claim(task)
    full_names = {names.TASK_LABEL: task.metadata.name, names.TASK_TYPE_LABEL: claim.task_type}
    return {
        "labels": {
            **{label: names.to_label_value(name) for label, name in full_names.items()},
            names.MANAGED_BY_LABEL: names.MANAGED_BY,
            names.TASK_UID_LABEL: task.metadata.uid,
            names.RUN_ID_LABEL: task.status.run_id,
            names.ATTEMPT_LABEL: str(current_attempt_number(task.status)),
            JOB_LABEL: job_name(task),
        },
        "annotations": {**full_names, names.QUEUE_ANNOTATION: claim.queue, COST_ANNOTATION: str(claim.cost)},
    }


def _build_job_pod(task: Task, task_type: ValidatedTaskType, settings: Settings) -> Manifest:
    claim = get_task_claim(task)
    context = compact_json(build_attempt_context(task, task_type.source.spec).manifest())
    annotated = len(context.encode()) <= _MAX_ANNOTATION_BYTES
    env = {
        "TREADLE_CONTEXT_FILE": f"{collector.IN_DIR}/context.json" if annotated else _UNPACKED_CONTEXT,
        "TREADLE_RESULT_FILE": collector.RESULT_FILE,
        **params_as_env(get_attempt_params(task)),
    }
    template = build_pod_template(task_type.source.spec, settings, claim.cost, env)
    pod = template["spec"]
    if handler := task_type.source.spec.handler:
        use_worker_command(pod["containers"][0], "job", handler)
    collector_container = collector.build_container(settings.jobs.collector, pod, work=pod["containers"][0])
    # If no operator is there to stop the work on time, the kubelet still stops it eventually.
    latest_end = claim.deadline - claim.started_at + claim.timeout + _DEADLINE_MARGIN
    required = {
        "metadata": {
            "annotations": {
                _CONTEXT_ANNOTATION: context if annotated else "",
                "kubectl.kubernetes.io/default-container": names.WORK_CONTAINER,
            }
        },
        "spec": {
            "restartPolicy": "Never",
            "containers": [
                {"name": names.WORK_CONTAINER, "volumeMounts": _MOUNTS},
                {**collector_container, "volumeMounts": _MOUNTS},
            ],
            "volumes": _VOLUMES,
        },
    }
    pod.setdefault("activeDeadlineSeconds", min(math.ceil(latest_end.total_seconds()), _MAX_DEADLINE_SECONDS))
    merged: Manifest = merge_manifests(template, required)
    if not annotated:
        merged = merge_manifests(
            merged,
            {"spec": {"initContainers": [_build_context_init_container(collector_container, context)]}},
        )
    return merged


def _build_context_init_container(collector_container: Manifest, context: str) -> Manifest:
    """Results of dependencies can make the context too large for an annotation, so it goes in variables."""
    text = base64.b64encode(context.encode()).decode()
    parts = {f"PART_{i}": text[i : i + _MAX_VARIABLE_BYTES] for i in range(0, len(text), _MAX_VARIABLE_BYTES)}
    all_parts = "".join(f"${name}" for name in parts)
    return collector_container | {
        "name": "treadle-context",
        "command": ["sh", "-c", f'printf %s "{all_parts}" | base64 -d >{_UNPACKED_CONTEXT}'],
        "env": [{"name": name, "value": part} for name, part in parts.items()],
        "volumeMounts": _MOUNTS,
    }
