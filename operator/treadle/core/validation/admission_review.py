"""Answers an AdmissionReview: rejects invalid objects, adds warnings, and records a Task's creator."""

import base64
import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from treadle.api.names import CREATOR_ANNOTATION
from treadle.api.settings import Settings
from treadle.core.validation.manifests import TaskTypeLookup, ValidationResult, parse_task_type, validate_task

JsonObject = Mapping[str, Any]


def validate_request(
    request: JsonObject, find_type: TaskTypeLookup, settings: Settings, now: datetime
) -> ValidationResult:
    """An error that the object already had is only a warning, so that an invalid Task can be cancelled."""

    def validate(manifest: JsonObject) -> ValidationResult:
        if request["kind"]["kind"] == "Task":
            return validate_task(manifest, find_type, settings, now)
        return ValidationResult([error] if (error := parse_task_type(manifest, settings, now).error) else [])

    result = validate(request["object"])
    if result.errors and request.get("oldObject"):
        old_errors = validate(request["oldObject"]).errors
        result.warnings += [error for error in result.errors if error in old_errors]
        result.errors = [error for error in result.errors if error not in old_errors]
    return result


def is_cheap_to_validate(request: JsonObject) -> bool:
    """Returns whether the object has no schedule, expression or schema to compile."""
    spec = request["object"].get("spec") or {}
    return not spec.keys() & {"schedule", "paramsFrom", "stages", "forEach", "paramsSchema", "stateSchemas"}


def build_response(request: JsonObject, result: ValidationResult) -> dict[str, Any]:
    response: dict[str, Any] = {"uid": request["uid"], "allowed": not result.errors}
    if result.errors:
        return response | {"status": {"code": 422, "message": "; ".join(result.errors)}}
    # The API server drops a warning that has control characters.
    response["warnings"] = [" ".join(warning.split()) for warning in result.warnings]
    if request["kind"]["kind"] == "Task" and (patch := _build_creator_patch(request)):
        response.update(patchType="JSONPatch", patch=base64.b64encode(json.dumps([patch]).encode()).decode())
    return response


def _build_creator_patch(request: JsonObject) -> dict[str, Any] | None:
    """Returns the JSON Patch operation that sets the creator annotation, if it must change.

    A new Task gets the requesting user, even if it was copied from another Task. An update that leaves out
    the annotation, as `kubectl replace` does, keeps the old value.
    """
    annotations = request["object"].get("metadata", {}).get("annotations") or {}
    if old := request.get("oldObject"):
        old_creator = old["metadata"].get("annotations", {}).get(CREATOR_ANNOTATION)
        creator = annotations.get(CREATOR_ANNOTATION, old_creator)
    else:
        creator = request["userInfo"].get("username")
    if creator in (None, annotations.get(CREATOR_ANNOTATION)):
        return None
    new_annotations = annotations | {CREATOR_ANNOTATION: creator}
    return {"op": "add", "path": "/metadata/annotations", "value": new_annotations}
