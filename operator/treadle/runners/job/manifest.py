"""The Job for a claimed attempt."""

import base64
import math
from datetime import timedelta

from treadle.api import names
from treadle.api.limits import compact_json
from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.core.attempts.environment import params_as_env
from treadle.core.status.runs import attempt_number, build_attempt_context, claim_of, params_of
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.runners.job import collector
from treadle.runners.pod_templates import Manifest, merge, owner_reference, pod_template, run_worker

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

_BACKSTOP_MARGIN = timedelta(seconds=5)
_LONGEST_BACKSTOP = 2**31 - 1
# Leaves room for the suffix of the pod's name, which would otherwise be cut.
_MAX_NAME_LENGTH = 57


def job_name(task: Task) -> str:
    """The same for whoever starts this claim, so that it is started once."""
    unique = names.short_hash(task.metadata.uid, claim_of(task).token)
    return names.name_with_suffix(task.metadata.name, unique, _MAX_NAME_LENGTH)


def build_job(task: Task, task_type: ValidatedTaskType, settings: Settings) -> Manifest:
    about = task.metadata
    marks = _marks(task)
    return {
        "metadata": {
            "name": job_name(task),
            "namespace": about.namespace,
            "ownerReferences": [owner_reference("Task", about)],
            **marks,
        },
        "spec": {"backoffLimit": 0, "template": merge(_pod(task, task_type, settings), {"metadata": marks})},
    }


def _marks(task: Task) -> Manifest:
    """Enough to account for a Job or pod whose Task is gone. Annotations hold the names uncut."""
    claim = claim_of(task)
    named = {names.TASK_LABEL: task.metadata.name, names.TASK_TYPE_LABEL: claim.task_type}
    return {
        "labels": {
            **{label: names.label_value(name) for label, name in named.items()},
            names.MANAGED_BY_LABEL: names.MANAGED_BY,
            names.TASK_UID_LABEL: task.metadata.uid,
            names.RUN_ID_LABEL: task.status.run_id,
            names.ATTEMPT_LABEL: str(attempt_number(task.status)),
            JOB_LABEL: job_name(task),
        },
        "annotations": {**named, names.QUEUE_ANNOTATION: claim.queue, COST_ANNOTATION: str(claim.cost)},
    }


def _pod(task: Task, task_type: ValidatedTaskType, settings: Settings) -> Manifest:
    claim = claim_of(task)
    context = compact_json(build_attempt_context(task, task_type.source.spec).manifest())
    annotated = len(context.encode()) <= _MAX_ANNOTATION_BYTES
    env = {
        "TREADLE_CONTEXT_FILE": f"{collector.IN_DIR}/context.json" if annotated else _UNPACKED_CONTEXT,
        "TREADLE_RESULT_FILE": collector.RESULT_FILE,
        **params_as_env(params_of(task)),
    }
    template = pod_template(task_type.source.spec, settings, claim.cost, env)
    pod = template["spec"]
    if handler := task_type.source.spec.handler:
        run_worker(pod["containers"][0], "job", handler)
    beside = collector.container(settings.jobs.collector, pod, work=pod["containers"][0])
    # With no operator to stop it on time, the kubelet still stops the work in the end.
    latest_end = claim.deadline - claim.started_at + claim.timeout + _BACKSTOP_MARGIN
    essentials = {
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
                {**beside, "volumeMounts": _MOUNTS},
            ],
            "volumes": _VOLUMES,
        },
    }
    pod.setdefault("activeDeadlineSeconds", min(math.ceil(latest_end.total_seconds()), _LONGEST_BACKSTOP))
    merged: Manifest = merge(template, essentials)
    if not annotated:
        merged = merge(merged, {"spec": {"initContainers": [_unpacker(beside, context)]}})
    return merged


def _unpacker(like: Manifest, context: str) -> Manifest:
    """A context that dependencies' results have made too large for an annotation comes in variables."""
    text = base64.b64encode(context.encode()).decode()
    parts = {f"PART_{i}": text[i : i + _MAX_VARIABLE_BYTES] for i in range(0, len(text), _MAX_VARIABLE_BYTES)}
    whole = "".join(f"${name}" for name in parts)
    return like | {
        "name": "treadle-context",
        "command": ["sh", "-c", f'printf %s "{whole}" | base64 -d >{_UNPACKED_CONTEXT}'],
        "env": [{"name": name, "value": part} for name, part in parts.items()],
        "volumeMounts": _MOUNTS,
    }
