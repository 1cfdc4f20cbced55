"""What stored Tasks cost a replica, and what a burst of due ones does to it."""

import asyncio
import math
import statistics
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from benchmarks import failover, meters, release
from benchmarks.report import Report, say
from benchmarks.subjects import LEFT_BY_SINGLES, pooled_beside_the_floor, tasks_of, trial
from treadle.kube.client import KubeClient

FEW, MANY, BURST = 2000, 20_000, 10_000
# Long enough to hold one check of the cache against a listing.
IDLE_SECONDS = 300
# Below what the API server takes here, so that all are stored before they are due.
_SLOWEST_STORING = 70


@dataclass(frozen=True)
class Footing:
    start_up: float
    mebibytes: float
    latency: float
    floor: float
    """Measured in turns with `latency`. Footings are minutes apart, and a machine's speed can drift."""


async def scale(client: KubeClient, namespace: str, report: Report) -> None:
    empty = await _footing(client, namespace, report, 0)
    await _fill(client, namespace, FEW - LEFT_BY_SINGLES)
    few = await _footing(client, namespace, report, FEW)
    await _fill(client, namespace, MANY - BURST - FEW - LEFT_BY_SINGLES)
    await _burst(client, namespace, report)
    worked = (await meters.Usage.read(client)).most_mebibytes("operator")
    report.figure(f"the larger replica, having run all {MANY}", f"{worked:.0f} MiB")
    many = await _footing(client, namespace, report, MANY)

    say(f"Idle for {IDLE_SECONDS} s")
    before, began = await meters.Usage.read(client), time.perf_counter()
    await asyncio.sleep(IDLE_SECONDS)
    after = await meters.Usage.read(client)
    spent = after.cpu_seconds("operator") - before.cpu_seconds("operator")
    report.target(f"start-up at {MANY} / at {FEW}", many.start_up / few.start_up, most=MANY / FEW)
    check_memory_growth(report, empty.mebibytes, few.mebibytes, many.mebibytes)
    largest = max(worked, many.mebibytes, after.most_mebibytes("operator"))
    report.target(f"most memory at {MANY}, MiB", largest, most=300)
    report.target("that / the chart's request", largest / await release.requested_mebibytes(client), most=1)
    report.target(
        "an idle replica, % of a core", spent / release.REPLICAS / (time.perf_counter() - began) * 100, most=2
    )
    report.target(f"pooled p50 at {MANY} / when empty", many.latency / empty.latency, most=1.2)
    report.figure(f"the floor's p50 at {MANY} / when empty", f"{many.floor / empty.floor:.2f}")
    async with trial(client, namespace, tasks_of("pooled")) as running:
        pause = await failover.longest_pause(client, namespace, running, "TERM")
    report.target(f"pause after SIGTERM at {MANY}, s", pause, most=1)


def check_memory_growth(report: Report, empty: float, few: float, many: float) -> None:
    """Memory must grow no faster than the number of Tasks.

    What an empty replica takes is left out. With it, the bound would lie beyond the pod's memory limit.
    """
    growth = (many - empty) / (few - empty) if few > empty else math.inf
    report.target(f"memory added by {MANY} Tasks / by {FEW}", growth, most=MANY / FEW)


async def _footing(client: KubeClient, namespace: str, report: Report, stored: int) -> Footing:
    say(f"New replicas, with {stored} Tasks stored")
    start_up = await release.renew(client)
    mebibytes = (await meters.Usage.read(client)).most_mebibytes("operator")
    singles = await pooled_beside_the_floor(client, namespace)
    latency, bare = statistics.median(singles.pooled), statistics.median(singles.bare)
    report.figure(
        f"{stored} stored",
        f"ready in {start_up:.1f} s, {mebibytes:.0f} MiB, "
        f"pooled p50 {latency * 1000:.1f} ms, the floor's {bare * 1000:.1f} ms",
    )
    return Footing(start_up, mebibytes, latency, bare)


async def _fill(client: KubeClient, namespace: str, count: int) -> None:
    say(f"Running {count} more")
    async with trial(client, namespace, tasks_of("pooled")) as running:
        await running.many(count)


async def _burst(client: KubeClient, namespace: str, report: Report) -> None:
    say(f"{BURST} that fall due at one moment")
    wait = BURST / _SLOWEST_STORING
    due = datetime.now(UTC) + timedelta(seconds=wait)
    lease = await release.queue_lease(client, namespace)
    async with trial(client, namespace, tasks_of("pooled", runAt=due.isoformat())) as running:
        seconds = await running.many(BURST) - wait
        stored_late = running.last_sent_at > due
    if stored_late:
        raise RuntimeError("the burst fell due before all of it was stored")
    report.figure("the burst, a second", f"{BURST / seconds:.1f}")
    moved = (await release.queue_lease(client, namespace))["metadata"] != lease["metadata"]
    report.target("Leases that the burst cost", moved, most=0)
