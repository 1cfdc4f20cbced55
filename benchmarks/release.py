"""Reads the operator's pods and Leases, and restarts its replicas."""

import time

from benchmarks.environment import until
from treadle.kube.client import KubeClient
from treadle.kube.resources import LEASES, PODS, Body

OPERATOR_NAMESPACE = "treadle-system"
REPLICAS = 2


async def operator_pods(client: KubeClient) -> list[Body]:
    return [
        pod
        async for pod in client.list(
            PODS.path(OPERATOR_NAMESPACE), {"labelSelector": "app.kubernetes.io/name=treadle"}
        )
    ]


async def requested_mebibytes(client: KubeClient) -> int:
    container = (await operator_pods(client))[0]["spec"]["containers"][0]
    return int(container["resources"]["requests"]["memory"].removesuffix("Mi"))


async def queue_lease(client: KubeClient, namespace: str) -> Body:
    return await client.get(LEASES.path(OPERATOR_NAMESPACE, f"queue.{namespace}.default"))


async def restart_replicas(client: KubeClient) -> float:
    """Replaces all the replicas at once. Returns the seconds until the new ones are ready."""
    old, began = {pod["metadata"]["name"] for pod in await operator_pods(client)}, time.perf_counter()
    for name in old:
        await client.delete(PODS.path(OPERATOR_NAMESPACE, name))

    async def new_replicas_are_ready() -> bool:
        new = [pod for pod in await operator_pods(client) if pod["metadata"]["name"] not in old]
        return (
            sum(container["ready"] for pod in new for container in pod["status"].get("containerStatuses", ()))
            == REPLICAS
        )

    async def old_replicas_are_gone() -> bool:
        return len(await operator_pods(client)) == REPLICAS

    await until(new_replicas_are_ready)
    seconds = time.perf_counter() - began
    await until(old_replicas_are_gone)
    return seconds
