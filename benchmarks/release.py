"""The operator's pods and Leases."""

import time

from benchmarks.stage import until
from treadle.kube.client import KubeClient
from treadle.kube.resources import LEASES, PODS, Body

SYSTEM = "treadle-system"
REPLICAS = 2


async def replicas(client: KubeClient) -> list[Body]:
    return [
        pod
        async for pod in client.list(PODS.path(SYSTEM), {"labelSelector": "app.kubernetes.io/name=treadle"})
    ]


async def requested_mebibytes(client: KubeClient) -> int:
    container = (await replicas(client))[0]["spec"]["containers"][0]
    return int(container["resources"]["requests"]["memory"].removesuffix("Mi"))


async def queue_lease(client: KubeClient, namespace: str) -> Body:
    return await client.get(LEASES.path(SYSTEM, f"queue.{namespace}.default"))


async def renew(client: KubeClient) -> float:
    """Replaces all the replicas at once. Returns the seconds until the new ones are ready."""
    old, began = {pod["metadata"]["name"] for pod in await replicas(client)}, time.perf_counter()
    for name in old:
        await client.delete(PODS.path(SYSTEM, name))

    async def ready() -> bool:
        new = [pod for pod in await replicas(client) if pod["metadata"]["name"] not in old]
        return (
            sum(each["ready"] for pod in new for each in pod["status"].get("containerStatuses", ()))
            == REPLICAS
        )

    async def alone() -> bool:
        return len(await replicas(client)) == REPLICAS

    await until(ready)
    seconds = time.perf_counter() - began
    await until(alone)
    return seconds
