"""Builds the schemas of the resources from their models.

A CRD needs a structural schema, which is a restricted form of what pydantic generates. Editors and Helm
need standard JSON Schema, which is derived from the structural schema.
"""

from typing import Any

from pydantic import BaseModel

from treadle.api import durations
from treadle.api.fields import PRESERVE_UNKNOWN_FIELDS, RESOURCE_NAME_PATTERN
from treadle.api.names import API_VERSION
from treadle.api.task import TaskSpec
from treadle.api.task_type import TaskTypeSpec

Schema = dict[str, Any]

SPEC_MODELS: dict[str, type[BaseModel]] = {"Task": TaskSpec, "TaskType": TaskTypeSpec}

_STRING = {"type": "string"}
_ANY_OBJECT = {"type": "object", **PRESERVE_UNKNOWN_FIELDS}
# A CRD omits the schema of the metadata, because the API server has it built in.
_STRING_METADATA = ("uid", "resourceVersion", "selfLink", "creationTimestamp", "deletionTimestamp")
_METADATA_FIELDS = {
    "name": _STRING | {"maxLength": 253, "pattern": RESOURCE_NAME_PATTERN},
    "generateName": _STRING | {"maxLength": 253, "pattern": RESOURCE_NAME_PATTERN.replace("$", "-*$")},
    "namespace": _STRING | {"maxLength": 63, "pattern": "^([a-z0-9]([-a-z0-9]*[a-z0-9])?)?$"},
    **{field: {"type": "object", "additionalProperties": _STRING} for field in ("labels", "annotations")},
    "finalizers": {"type": "array", "items": _STRING},
    **{field: {"type": "array", "items": _ANY_OBJECT} for field in ("ownerReferences", "managedFields")},
    **dict.fromkeys(_STRING_METADATA, _STRING),
    **{field: {"type": "integer"} for field in ("generation", "deletionGracePeriodSeconds")},
}


def build_resource_schema(kind: str) -> Schema:
    """Returns the structural schema of a manifest. A status is allowed, since exported manifests have one."""
    return {
        "type": "object",
        "required": ["apiVersion", "kind", "metadata", "spec"],
        "properties": {
            "apiVersion": _STRING | {"enum": [API_VERSION]},
            "kind": _STRING | {"enum": [kind]},
            "metadata": {"type": "object", "properties": _METADATA_FIELDS},
            "spec": to_structural_schema(SPEC_MODELS[kind]),
            "status": _ANY_OBJECT,
        },
    }


def to_structural_schema(model: type[BaseModel]) -> Schema:
    """Returns a schema without references, nullable unions or defaults. The operator applies defaults."""
    schema = model.model_json_schema(by_alias=True)
    return _make_structural(schema, schema.get("$defs", {}))


def to_json_schema(node: Schema) -> Schema:
    """Converts a structural schema to standard JSON Schema, for tools that do not support CEL or pruning."""
    result: Schema = {key: value for key, value in node.items() if not key.startswith("x-")}
    messages = [rule["message"] for rule in node.get("x-kubernetes-validations", ())]
    if durations.FORMAT_ERROR in messages:
        result["pattern"] = durations.PATTERN
        # The only other rule that a duration can have is that it must be positive.
        if len(messages) > 1:
            result["allOf"] = [{"pattern": "[1-9]"}]
    if "x-levels" in node:
        result["anyOf"] = node["x-levels"]
    if "properties" in node:
        result["properties"] = {name: to_json_schema(child) for name, child in node["properties"].items()}
        result["additionalProperties"] = "x-kubernetes-preserve-unknown-fields" in node
    for key in ("items", "additionalProperties"):
        if key in node:
            result[key] = to_json_schema(node[key])
    return result


def _make_structural(node: Schema, definitions: Schema) -> Schema:
    node = {key: value for key, value in node.items() if key not in ("title", "default", "$defs")}
    if "anyOf" in node:
        (non_null,) = (option for option in node.pop("anyOf") if option != {"type": "null"})
        return _make_structural(non_null | node, definitions)
    if "$ref" in node:
        return _make_structural(definitions[node.pop("$ref").rpartition("/")[2]] | node, definitions)
    if "const" in node:
        node["enum"] = [node.pop("const")]
    if "description" in node:
        node["description"] = " ".join(node["description"].split())
    if properties := node.get("properties"):
        node["properties"] = {name: _make_structural(properties[name], definitions) for name in properties}
    if isinstance(node.get("additionalProperties"), bool):
        del node["additionalProperties"]
    for key in ("items", "additionalProperties"):
        if key in node:
            node[key] = _make_structural(node[key], definitions)
    # The description and the type come first, which makes the generated YAML easier to read.
    first = [key for key in ("description", "type") if key in node]
    return {key: node[key] for key in (*first, *sorted(node.keys() - set(first)))}
