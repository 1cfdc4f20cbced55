"""The CustomResourceDefinitions."""

from typing import Any

from pydantic import BaseModel

from treadle.api.names import GROUP, VERSION
from treadle.api.openapi import Schema, to_structural_schema
from treadle.api.task import TaskSpec
from treadle.api.task_status import DEFAULT_STATUS, TaskStatus
from treadle.api.task_type import TaskTypeSpec, TaskTypeStatus


def definitions() -> list[Schema]:
    task = _definition(
        "Task",
        "ttask",
        "One piece of background work, which Treadle runs as its TaskType says.",
        TaskSpec,
        TaskStatus,
        unseen=DEFAULT_STATUS.manifest(),
        columns=[
            _column("Type", ".spec.taskType"),
            _column("Phase", ".status.phase"),
            _column("Attempts", ".status.attempts", "integer"),
            # A date column would show a time to come as <invalid>.
            _column("Next run", ".status.runAt"),
            _column("Reason", ".status.reason"),
            _AGE,
            _column("Message", ".status.message", priority=1),
        ],
        selectable=[
            ".spec.taskType",
            ".status.phase",
            ".status.reason",
            ".spec.objectRef.kind",
            ".spec.objectRef.name",
            ".status.offer.taskType",
            ".status.claim.taskType",
        ],
    )
    task_type = _definition(
        "TaskType",
        "ttype",
        "How a kind of work runs. Writing one is as powerful as creating a pod.",
        TaskTypeSpec,
        TaskTypeStatus,
        unseen={"observedGeneration": TaskTypeStatus().observed_generation},
        columns=[
            _column("Ready", '.status.conditions[?(@.type=="Ready")].status'),
            _column("Runner", ".spec.runner"),
            _column("Workers", ".status.workers.ready", "integer"),
            _column("Pending", ".status.tasks.Pending", "integer"),
            _column("Running", ".status.tasks.Running", "integer"),
            _column("Succeeded", ".status.tasks.Succeeded", "integer"),
            _column("Failed", ".status.tasks.Failed", "integer"),
            _column("Waiting for", ".status.waiting.reason"),
            _AGE,
            _column("Category", ".spec.category", priority=1),
            _column("Title", ".spec.title", priority=1),
        ],
        selectable=[".spec.category"],
    )
    return [task, task_type]


def _without(node: Any, keyword: str) -> Any:
    if not isinstance(node, dict):
        return node
    return {key: _without(value, keyword) for key, value in node.items() if key != keyword}


def _column(name: str, path: str, kind: str = "string", **more: int) -> Schema:
    return {"name": name, "type": kind, "jsonPath": path, **more}


_AGE = _column("Age", ".metadata.creationTimestamp", "date")


def _definition(
    kind: str,
    short_name: str,
    description: str,
    spec: type[BaseModel],
    status: type[BaseModel],
    *,
    unseen: Schema,
    columns: list[Schema],
    selectable: list[str],
) -> Schema:
    plural = f"{kind.lower()}s"
    default = {field: value for field, value in unseen.items() if value != []}
    schema = {
        "description": description,
        "type": "object",
        "required": ["spec"],
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": _without(to_structural_schema(spec), "x-levels"),
            # A program writes status whole, so CEL rules and field owners would only slow each write.
            "status": _without(to_structural_schema(status), "x-kubernetes-validations")
            | {"default": default, "x-kubernetes-map-type": "atomic"},
        },
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": kind,
                "listKind": f"{kind}List",
                "plural": plural,
                "singular": kind.lower(),
                "shortNames": [short_name],
                "categories": ["treadle"],
            },
            "versions": [
                {
                    "name": VERSION,
                    "served": True,
                    "storage": True,
                    "subresources": {"status": {}},
                    "additionalPrinterColumns": columns,
                    "selectableFields": [{"jsonPath": path} for path in selectable],
                    "schema": {"openAPIV3Schema": schema},
                }
            ],
        },
    }
