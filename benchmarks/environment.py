"""Sets up a namespace with the TaskTypes to measure, and a copy of the Task CRD for the baseline."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import yaml

from benchmarks.workloads import BASELINE_TASKS
from treadle.kube.client import ConflictError, KubeClient, NotFoundError
from treadle.kube.resources import NAMESPACES, PODS, TASK_TYPES, Resource

_HERE = Path(__file__).parent
_CRDS = Resource("apiextensions.k8s.io/v1", "CustomResourceDefinition", "customresourcedefinitions")
_CONFIG_MAPS = Resource("v1", "ConfigMap", "configmaps")
_BASELINE_GROUP = BASELINE_TASKS.api_version.partition("/")[0]

_POOLED = {
    "runner": "Pool",
    "image": "treadle:dev",
    "handler": "noop:run",
    "env": [{"name": "PYTHONPATH", "value": "/work"}],
    "podTemplate": {
        "spec": {
            "containers": [{"name": "task", "volumeMounts": [{"name": "work", "mountPath": "/work"}]}],
            "volumes": [{"name": "work", "configMap": {"name": "work"}}],
        }
    },
}
RECURRING_TYPE_SPEC = _POOLED | {"handler": "noop:lateness", "pool": {"minWorkers": 1}}
_TYPES = {
    "pooled": _POOLED,
    "cold": _POOLED | {"pool": {"idleTimeout": "1s"}},
    "job": {"image": "busybox:1.35", "command": ["true"]},
}


@asynccontextmanager
async def benchmark_namespace(client: KubeClient) -> AsyncIterator[str]:
    crd = yaml.safe_load((_HERE.parent / "crds/tasks.yaml").read_text())
    crd["metadata"]["name"], crd["spec"]["group"] = f"tasks.{_BASELINE_GROUP}", _BASELINE_GROUP
    # Otherwise, kubectl could resolve the short names to the copy.
    crd["spec"]["names"] |= {"shortNames": [], "categories": []}
    with suppress(ConflictError):
        await client.create(_CRDS, crd)
    namespace = f"treadle-bench-{secrets.token_hex(2)}"
    await client.create(NAMESPACES, {"metadata": {"name": namespace}})
    try:
        work = {"noop.py": (_HERE / "noop.py").read_text()}
        await client.create(
            _CONFIG_MAPS, {"metadata": {"name": "work", "namespace": namespace}, "data": work}
        )
        for name, spec in _TYPES.items():
            await client.create(
                TASK_TYPES, {"metadata": {"name": name, "namespace": namespace}, "spec": spec}
            )
        await until(lambda: _exists(client, f"/api/v1/namespaces/{namespace}/serviceaccounts/default"))
        yield namespace
    finally:
        await client.delete(NAMESPACES.path(None, namespace))
        await client.delete(_CRDS.path(None, crd["metadata"]["name"]))
        # Deleting this many objects would distort the next part, so wait for it to finish.
        await until(lambda: _is_gone(client, NAMESPACES.path(None, namespace)))


async def wait_for_pods_to_stop(client: KubeClient, namespace: str, selector: str) -> None:
    """Waits until none of the selected pods is starting, running or stopping."""

    async def none_left() -> bool:
        selectors = {
            "labelSelector": selector,
            "fieldSelector": "status.phase!=Succeeded,status.phase!=Failed",
        }
        return not [pod async for pod in client.list(PODS.path(namespace), selectors)]

    await until(none_left)


async def _is_gone(client: KubeClient, path: str) -> bool:
    return not await _exists(client, path)


async def _exists(client: KubeClient, path: str) -> bool:
    try:
        return bool(await client.get(path))
    except NotFoundError:
        return False


async def until(check: Callable[[], Awaitable[bool]]) -> None:
    async with asyncio.timeout(1200):
        while not await check():  # noqa: ASYNC110 - the state of the cluster can only be polled
            await asyncio.sleep(0.2)
