"""Turns pydantic's JSON Schema into the structural kind that Kubernetes asks for, and that into plain."""

from typing import Any

from pydantic import BaseModel

from treadle.api import durations
from treadle.api.fields import RESOURCE_NAME_PATTERN
from treadle.api.names import API_VERSION
from treadle.api.task import TaskSpec
from treadle.api.task_type import TaskTypeSpec

Schema = dict[str, Any]

SPECS: dict[str, type[BaseModel]] = {"Task": TaskSpec, "TaskType": TaskTypeSpec}

_TEXT = {"type": "string"}
_OPEN = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
# A CRD leaves this out, since the API server knows it.
_METADATA = {
    "type": "object",
    "properties": {
        "name": _TEXT | {"maxLength": 253, "pattern": RESOURCE_NAME_PATTERN},
        "generateName": _TEXT | {"maxLength": 253, "pattern": RESOURCE_NAME_PATTERN.replace("$", "-*$")},
        "namespace": _TEXT | {"maxLength": 63, "pattern": "^([a-z0-9]([-a-z0-9]*[a-z0-9])?)?$"},
        **{field: {"type": "object", "additionalProperties": _TEXT} for field in ("labels", "annotations")},
        "finalizers": {"type": "array", "items": _TEXT},
        **{field: {"type": "array", "items": _OPEN} for field in ("ownerReferences", "managedFields")},
        **dict.fromkeys(
            ("uid", "resourceVersion", "selfLink", "creationTimestamp", "deletionTimestamp"), _TEXT
        ),
        **{field: {"type": "integer"} for field in ("generation", "deletionGracePeriodSeconds")},
    },
}


def resource_schema(kind: str) -> Schema:
    """The structural schema of a manifest. It may have a status, as one that was exported does."""
    return {
        "type": "object",
        "required": ["apiVersion", "kind", "metadata", "spec"],
        "properties": {
            "apiVersion": _TEXT | {"enum": [API_VERSION]},
            "kind": _TEXT | {"enum": [kind]},
            "metadata": _METADATA,
            "spec": to_structural_schema(SPECS[kind]),
            "status": _OPEN,
        },
    }


def to_structural_schema(model: type[BaseModel]) -> Schema:
    """No references, no unions with null, and no defaults: those are the operator's to apply."""
    whole = model.model_json_schema(by_alias=True)
    return _flatten(whole, whole.get("$defs", {}))


def to_json_schema(node: Schema) -> Schema:
    """For tools that know no CEL and prune no fields: what JSON Schema can say of the same checks."""
    made: Schema = {key: value for key, value in node.items() if not key.startswith("x-")}
    messages = [rule["message"] for rule in node.get("x-kubernetes-validations", ())]
    if durations.HINT in messages:
        made["pattern"] = durations.PATTERN
        if len(messages) > 1:
            made["allOf"] = [{"pattern": "[1-9]"}]
    if "x-levels" in node:
        made["anyOf"] = node["x-levels"]
    if "properties" in node:
        made["properties"] = {name: to_json_schema(child) for name, child in node["properties"].items()}
        made["additionalProperties"] = "x-kubernetes-preserve-unknown-fields" in node
    for key in ("items", "additionalProperties"):
        if key in node:
            made[key] = to_json_schema(node[key])
    return made


def _flatten(node: Schema, definitions: Schema) -> Schema:
    node = {key: value for key, value in node.items() if key not in ("title", "default", "$defs")}
    if "anyOf" in node:
        (only,) = (option for option in node.pop("anyOf") if option != {"type": "null"})
        return _flatten(only | node, definitions)
    if "$ref" in node:
        return _flatten(definitions[node.pop("$ref").rpartition("/")[2]] | node, definitions)
    if "const" in node:
        node["enum"] = [node.pop("const")]
    if "description" in node:
        node["description"] = " ".join(node["description"].split())
    if "properties" in node:
        node["properties"] = {
            name: _flatten(child, definitions) for name, child in node["properties"].items()
        }
    if isinstance(node.get("additionalProperties"), bool):
        del node["additionalProperties"]
    for key in ("items", "additionalProperties"):
        if key in node:
            node[key] = _flatten(node[key], definitions)
    first = [key for key in ("description", "type") if key in node]
    return {key: node[key] for key in (*first, *sorted(node.keys() - set(first)))}
