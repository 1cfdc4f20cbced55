"""The reference page: a table of fields for each resource, and one of Helm values."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from hack.generate.values import Values
from treadle.api import durations
from treadle.api.limits import compact_json
from treadle.api.openapi import Schema, to_structural_schema
from treadle.api.task import TaskSpec
from treadle.api.task_status import TaskStatus
from treadle.api.task_type import TaskTypeSpec, TaskTypeStatus

_INTRO = """\
<!-- Made by `make generate` from the models in operator/treadle/api. Do not edit. -->

# Reference

Group `treadle.dev`, version `v1alpha1`. Both kinds are namespaced. Their short names are `ttask` and
`ttype`, and `kubectl get treadle` lists both. `kubectl explain ttask.spec` shows the same text as this page.

A duration is a string such as `500ms`, `90s`, `1h30m` or `7d`, of at most `3650d`. A time is RFC 3339.
"""
_MODELS = {
    "TaskType.spec": TaskTypeSpec,
    "TaskType.status": TaskTypeStatus,
    "Task.spec": TaskSpec,
    "Task.status": TaskStatus,
}
# Kubernetes' own shapes, which its documentation describes.
_NOT_OPENED = ("podTemplate", "conditions", "env", "selector", "fromResult", "revoked", "plan", "inputs")
_VALUES = Path(__file__).parents[2] / "charts/treadle/values.yaml"


def page() -> str:
    lines = [_INTRO]
    for title, model in _MODELS.items():
        lines += [f"## {title}\n", "| field | type | meaning |", "| --- | --- | --- |"]
        lines += [
            f"| `{path}` | {_kind(node)} | {node['description']} |"
            for path, node in _fields(to_structural_schema(model))
        ]
        lines.append("")
    defaults = yaml.safe_load(_VALUES.read_text())
    lines += ["## Helm values\n", "| value | default | meaning |", "| --- | --- | --- |"]
    lines += [
        f"| `{path}` | {_default(defaults, path)} | {node['description']} |"
        for path, node in _fields(to_structural_schema(Values))
        if "properties" not in node or path.endswith(_NOT_OPENED)
    ]
    return "\n".join(lines) + "\n"


def _fields(node: Schema, prefix: str = "") -> Iterator[tuple[str, Schema]]:
    for name, child in node.get("properties", {}).items():
        yield prefix + name, child
        if name not in _NOT_OPENED:
            listed = "items" in child
            yield from _fields(
                child["items"] if listed else child, f"{prefix}{name}{'[]' if listed else ''}."
            )


def _kind(node: Schema) -> str:
    if any(rule["message"] == durations.HINT for rule in node.get("x-kubernetes-validations", ())):
        return "duration"
    if node.get("format") == "date-time":
        return "time"
    if "x-kubernetes-int-or-string" in node:
        return "name or integer"
    return {"array": "list"}.get(node.get("type", ""), node.get("type", "any JSON"))


def _default(values: Any, path: str) -> str:
    for step in path.split("."):
        values = values.get(step) if values else None
    return "" if values is None else f"`{compact_json(values)}`"
