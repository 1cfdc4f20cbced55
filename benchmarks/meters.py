"""What the cluster says that it spent: API writes, CPU and memory."""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from treadle.kube.client import KubeClient

_SAMPLE = re.compile(r"(\w+)\{(.*)\} (\S+)(?: (\d+))?")


async def _samples(client: KubeClient, path: str) -> list[tuple[str, dict[str, str], float, float]]:
    async with client.lines(path, {}, 30) as lines:
        found = [_SAMPLE.fullmatch(line.decode()) async for line in lines]
    return [
        (m[1], dict(re.findall(r'(\w+)="([^"]*)"', m[2])), float(m[3]), int(m[4] or 0) / 1000)
        for m in found
        if m
    ]


async def writes(client: KubeClient) -> Counter[str]:
    """Requests to the API server so far that write, refused ones too, by resource."""
    counts: Counter[str] = Counter()
    for name, labels, value, _ in await _samples(client, "/metrics"):
        if name == "apiserver_request_total" and labels["verb"] in (
            "POST",
            "PUT",
            "PATCH",
            "APPLY",
            "DELETE",
        ):
            counts["/".join(filter(None, (labels["resource"], labels["subresource"])))] += int(value)
    return counts


def stolen_ticks() -> tuple[int, int]:
    """This machine's CPU time so far: what its host gave to others, and all. Only Linux says."""
    stat = Path("/proc/stat")
    ticks = [int(word) for word in stat.read_text().split()[1:9]] if stat.exists() else [0]
    return ticks[-1], sum(ticks)


class Usage:
    """Each container's CPU seconds and working set, as the kubelet has them."""

    def __init__(self, samples: list[tuple[str, dict[str, str], float, float]]) -> None:
        self._samples = samples

    @classmethod
    async def read(cls, client: KubeClient) -> "Usage":
        """The kubelet samples every ten seconds or so; this waits for figures from after the call."""
        asked_at = time.time()
        nodes = [node["metadata"]["name"] for node in (await client.get("/api/v1/nodes"))["items"]]
        while True:
            ours = [
                sample
                for node in nodes
                for sample in await _samples(client, f"/api/v1/nodes/{node}/proxy/metrics/resource")
                if sample[1].get("container") == "operator" or "-worker-" in sample[1].get("pod", "")
            ]
            if all(at >= asked_at for name, _, _, at in ours if name == "container_cpu_usage_seconds_total"):
                return cls(ours)
            await asyncio.sleep(1)

    def cpu_seconds(self, container: str) -> float:
        return sum(self._values("container_cpu_usage_seconds_total", container))

    def most_mebibytes(self, container: str) -> float:
        return max(self._values("container_memory_working_set_bytes", container)) / 2**20

    def _values(self, metric: str, container: str) -> Iterator[float]:
        return (
            value
            for name, labels, value, _ in self._samples
            if (name, labels.get("container")) == (metric, container)
        )
