"""Converts a Job's pod template to the `image`, `command`, `args`, `env` and `podTemplate` of a TaskType."""

import re
from typing import Any

from treadle.api.limits import compact_json
from treadle.api.names import WORK_CONTAINER
from treadle.cli.importing.job_models import SourcePodSpec, SourcePodTemplate
from treadle.cli.importing.notes import ImportNotes

# The Job controller adds these labels. After an import they would refer to a Job that no longer exists.
_JOB_CONTROLLER_LABEL = re.compile(r"(batch\.kubernetes\.io/)?(controller-uid|job-name)")
_JOB_FIELD_REF = r"metadata\.(labels|annotations)\['(batch\.kubernetes\.io/|job-name|controller-uid)"
_DEFAULT_CONTAINER_ANNOTATION = "kubectl.kubernetes.io/default-container"
_APPARMOR_PREFIX = "container.apparmor.security.beta.kubernetes.io/"
_DEFAULT_RESOURCES = {"cpu": "a CPU request of 50m", "memory": "a memory request of 128Mi with a 512Mi limit"}


def convert_pod_template(template: SourcePodTemplate, notes: ImportNotes) -> dict[str, Any]:
    notes.add_unknown_fields(template, {})
    names = [container.name for container in template.spec.containers]
    preferred = (WORK_CONTAINER, template.metadata.annotations.get(_DEFAULT_CONTAINER_ANNOTATION))
    main_name = next((name for name in preferred if name and name in names), names[0])
    _note_pod_differences(template.spec, names.index(main_name), notes.for_child("spec"))

    pod = _rename_container_refs(template.spec.manifest(), main_name)
    del pod["restartPolicy"]
    pod.pop("activeDeadlineSeconds", None)
    main = pod["containers"].pop(names.index(main_name)) | {"name": WORK_CONTAINER}
    fields = {field: main.pop(field) for field in ("image", "command", "args", "env") if field in main}
    main = {field: value for field, value in main.items() if value != {}}
    if main.keys() != {"name"}:
        pod["containers"].insert(0, main)
    # By default a Job's pod gets a service account token and service links, but a Task's pod gets neither.
    has_service_account = pod.get("serviceAccountName") or pod.get("serviceAccount")
    if not has_service_account and "automountServiceAccountToken" not in pod:
        pod["serviceAccountName"] = "default"
    pod.setdefault("enableServiceLinks", True)

    annotations = {
        _APPARMOR_PREFIX + WORK_CONTAINER if key == _APPARMOR_PREFIX + main_name else key: value
        for key, value in template.metadata.annotations.items()
        if key != _DEFAULT_CONTAINER_ANNOTATION
    }
    metadata = {"labels": drop_job_labels(template.metadata.labels), "annotations": annotations}
    pod_template = {"metadata": drop_empty_fields(metadata), "spec": drop_empty_fields(pod)}
    return drop_empty_fields(fields | {"podTemplate": drop_empty_fields(pod_template)})


def drop_empty_fields(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value not in (None, {}, [])}


def drop_job_labels(labels: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in labels.items() if not _JOB_CONTROLLER_LABEL.fullmatch(key)}


def _note_pod_differences(pod: SourcePodSpec, main_index: int, notes: ImportNotes) -> None:
    main = pod.containers[main_index]
    if len(pod.containers) > 1:
        message = f"only {main.name} decides the outcome, and the other containers are stopped when it exits"
        notes.add_changed("containers", message)
    if pod.restart_policy == "OnFailure":
        notes.add_changed("restartPolicy", "each retry runs in a new pod, so it starts with a new emptyDir")
    blocks = [block for block in (main.resources, pod.resources) if block]
    configured = {name for block in blocks for name in (block.requests or {}) | (block.limits or {})}
    if defaults := [text for name, text in _DEFAULT_RESOURCES.items() if name not in configured]:
        message = f"by default the pod gets {' and '.join(defaults)}; set its resources or its cost"
        notes.for_child("containers", main_index).add_changed("resources", message)
    if re.search(_JOB_FIELD_REF, compact_json(pod.manifest())):
        notes.add_changed("containers", "a fieldRef reads Job metadata, but each attempt now has its own Job")


def _rename_container_refs(value: Any, old_name: str) -> Any:
    """Points each resourceFieldRef at the main container's new name, and drops null fields."""
    if isinstance(value, list):
        return [_rename_container_refs(item, old_name) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("containerName") == old_name and "resource" in value:
        return value | {"containerName": WORK_CONTAINER}
    return {key: _rename_container_refs(item, old_name) for key, item in value.items() if item is not None}
