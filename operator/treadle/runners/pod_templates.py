"""What the pods of all runners share: a size from a cost, and a user's template merged over it."""

from collections.abc import Mapping
from typing import Any

from treadle.api.base import Metadata
from treadle.api.names import API_VERSION, WORK_CONTAINER
from treadle.api.settings import CostUnit, Settings
from treadle.api.task_type import TaskTypeSpec

Manifest = dict[str, Any]

# Lists of these merge item by item, as with `kubectl patch`. Any other list is replaced.
_MERGE_KEYS = {
    "containers": "name",
    "env": "name",
    "imagePullSecrets": "name",
    "initContainers": "name",
    "volumeMounts": "mountPath",
    "volumes": "name",
}


def merge(base: Any, over: Any, key: str | None = None) -> Any:
    if isinstance(base, dict) and isinstance(over, dict):
        return base | {
            name: merge(base.get(name), value, _MERGE_KEYS.get(name)) for name, value in over.items()
        }
    if key and _keyed(base, key) and _keyed(over, key):
        # A list may name a variable twice, to build on its first value.
        items, places = list(base), {item[key]: place for place, item in enumerate(base)}
        for item in over:
            if (place := places.pop(item[key], None)) is None:
                items.append(item)
            else:
                # A variable has a value or a source, never both.
                items[place] = item if "value" in item or "valueFrom" in item else merge(items[place], item)
        return items
    return over


def _keyed(items: Any, key: str) -> bool:
    return isinstance(items, list) and all(isinstance(i, dict) and isinstance(i.get(key), str) for i in items)


def pod_template(spec: TaskTypeSpec, settings: Settings, cost: int, env: Mapping[str, str]) -> Manifest:
    """The type's pod, sized for `cost`. The work's container is the first, and has `env` as literal text."""
    stated = spec.model_dump(include={"image", "command", "args", "env"}, by_alias=True, exclude_none=True)
    # Kubernetes would expand $(NAME) and shorten $$.
    literal = [{"name": name, "value": value.replace("$", "$$")} for name, value in env.items()]
    work = merge({"name": WORK_CONTAINER, "env": literal}, stated)
    template: Manifest = {"metadata": {}, "spec": {"containers": [work], "enableServiceLinks": False}}
    for layer in (settings.defaults.pod_template, spec.pod_template):
        template = merge(template, layer.manifest()) if layer else template

    pod, work = template["spec"], template["spec"]["containers"][0]
    if not (pod.get("serviceAccountName") or pod.get("serviceAccount")):
        pod.setdefault("automountServiceAccountToken", False)
    work["resources"] = _sized(
        work.get("resources") or {}, pod.get("resources") or {}, cost, settings.cost_unit
    )
    return template


def owner_reference(kind: str, owner: Metadata) -> Manifest:
    return {"apiVersion": API_VERSION, "kind": kind, "name": owner.name, "uid": owner.uid, "controller": True}


def run_worker(work: Manifest, *arguments: str) -> None:
    """Makes the work's container run Treadle's own worker, and show its last words if that fails."""
    work.pop("args", None)
    work["command"] = ["python3", "-u", "-m", "treadle.worker", *arguments]
    work["terminationMessagePolicy"] = "FallbackToLogsOnError"


def _sized(own: Manifest, of_pod: Manifest, cost: int, unit: CostUnit) -> Any:
    """A resource that the template mentions is left to it: our limit could be under its request."""
    mentioned = {
        name for stated in (own, of_pod) for side in ("requests", "limits") for name in stated.get(side) or ()
    }
    memory = cost * unit.memory_mebibytes
    sized: Manifest = {}
    if "cpu" not in mentioned:
        sized = {"requests": {"cpu": f"{cost * unit.cpu_millicores}m"}}
    if "memory" not in mentioned:
        limit = memory * unit.memory_limit_factor
        sized = merge(sized, {"requests": {"memory": f"{memory}Mi"}, "limits": {"memory": f"{limit}Mi"}})
    return merge(sized, own)
