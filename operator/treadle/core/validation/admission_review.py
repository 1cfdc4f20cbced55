"""The answer to an admission request: refuse what is wrong, warn of what may be, and record the creator."""

import base64
import json
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from treadle.api.names import CREATOR_ANNOTATION
from treadle.api.settings import Settings
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.core.validation.manifests import ValidationResult, parse_task_type, validate_task

Body = Mapping[str, Any]


def validate_request(
    request: Body, find_type: Callable[[str], ValidatedTaskType | None], settings: Settings, now: datetime
) -> ValidationResult:
    """A fault that the object had already is no reason to refuse a change, which may be to cancel it."""

    def check(manifest: Body) -> ValidationResult:
        if request["kind"]["kind"] == "Task":
            return validate_task(manifest, find_type, settings, now)
        return ValidationResult([fault] if (fault := parse_task_type(manifest, settings, now).fault) else [])

    found = check(request["object"])
    if found.faults and request.get("oldObject"):
        known = check(request["oldObject"]).faults
        return ValidationResult(
            [fault for fault in found.faults if fault not in known],
            found.warnings + [fault for fault in found.faults if fault in known],
        )
    return found


def is_cheap_to_validate(request: Body) -> bool:
    """It has no schedule or expression to parse."""
    spec = request["object"].get("spec") or {}
    return not spec.keys() & {"schedule", "paramsFrom", "stages", "forEach", "paramsSchema", "stateSchemas"}


def build_response(request: Body, found: ValidationResult) -> dict[str, Any]:
    answer: dict[str, Any] = {"uid": request["uid"], "allowed": not found.faults}
    if found.faults:
        return answer | {"status": {"code": 422, "message": "; ".join(found.faults)}}
    # The API server drops a warning that has control characters.
    answer["warnings"] = [" ".join(warning.split()) for warning in found.warnings]
    if request["kind"]["kind"] == "Task" and (patch := _creator_patch(request)):
        answer |= {"patchType": "JSONPatch", "patch": base64.b64encode(json.dumps([patch]).encode()).decode()}
    return answer


def _creator_patch(request: Body) -> dict[str, Any] | None:
    """A copy of another's Task becomes its maker's, and `kubectl replace` does not lose the record."""
    annotations = request["object"].get("metadata", {}).get("annotations") or {}
    if old := request.get("oldObject"):
        creator = annotations.get(
            CREATOR_ANNOTATION, old["metadata"].get("annotations", {}).get(CREATOR_ANNOTATION)
        )
    else:
        creator = request["userInfo"].get("username")
    if creator in (None, annotations.get(CREATOR_ANNOTATION)):
        return None
    return {
        "op": "add",
        "path": "/metadata/annotations",
        "value": annotations | {CREATOR_ANNOTATION: creator},
    }
