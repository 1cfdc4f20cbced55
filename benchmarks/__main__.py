"""Usage: python -m benchmarks [PART...]. Prints the figures, and fails if a target is missed."""

import asyncio
import sys

from benchmarks import cluster_metrics, failover, recurring, runners, scale, workflows
from benchmarks.environment import benchmark_namespace
from benchmarks.report import Report
from treadle.kube.client import KubeClient
from treadle.kube.credentials import Credentials

PARTS = {
    "jobs": runners.jobs,
    "items": workflows.items,
    "pools": runners.pools,
    "schedules": recurring.schedules,
    "dependencies": workflows.dependencies,
    "failover": failover.failover,
    "scale": scale.scale,
}


async def main(parts: list[str]) -> Report:
    credentials, report = await Credentials.load(), Report()
    async with credentials.session() as session:
        client = KubeClient(session, credentials.server, timeout=60)
        for part in parts:
            async with benchmark_namespace(client) as namespace:
                before = cluster_metrics.stolen_ticks()
                await PARTS[part](client, namespace, report)
                stolen, ticks = (
                    now - then for now, then in zip(cluster_metrics.stolen_ticks(), before, strict=True)
                )
                if ticks:
                    report.figure(f"CPU stolen by the host during {part}", f"{stolen / ticks:.0%}")
    return report


if unknown := set(sys.argv[1:]) - PARTS.keys():
    sys.exit(f"There is no part {min(unknown)}. The parts are {', '.join(PARTS)}.")
missed = asyncio.run(main(sys.argv[1:] or list(PARTS))).missed
sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
