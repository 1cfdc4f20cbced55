"""Measures the cost of many stored Tasks to a replica, and of a burst of Tasks that become due at once."""

import asyncio
import math
import statistics
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from benchmarks import cluster_metrics, failover, release
from benchmarks.report import Report, log_progress
from benchmarks.workloads import (
    TASKS_LEFT_BY_LATENCY_RUN,
    measure_single_task_latency,
    tasks_of,
    workload_timer,
)
from treadle.kube.client import KubeClient

FEW, MANY, BURST = 2000, 20_000, 10_000
# This is long enough to include one resync of the cache.
IDLE_SECONDS = 300
# Creates per second. The API server is faster than this, so all Tasks are stored before they are due.
_MIN_CREATE_RATE = 70


@dataclass(frozen=True)
class Measurements:
    start_up: float
    mebibytes: float
    latency: float
    baseline_latency: float
    """The baseline's latency, measured at the same time, because a machine's speed drifts over minutes."""


async def scale(client: KubeClient, namespace: str, report: Report) -> None:
    empty = await _restart_and_measure(client, namespace, report, 0)
    await _run_tasks(client, namespace, FEW - TASKS_LEFT_BY_LATENCY_RUN)
    few = await _restart_and_measure(client, namespace, report, FEW)
    await _run_tasks(client, namespace, MANY - BURST - FEW - TASKS_LEFT_BY_LATENCY_RUN)
    await _measure_burst(client, namespace, report)
    worked = (await cluster_metrics.ContainerUsage.read(client)).max_mebibytes("operator")
    report.figure(f"the larger replica, having run all {MANY}", f"{worked:.0f} MiB")
    many = await _restart_and_measure(client, namespace, report, MANY)

    log_progress(f"Idle for {IDLE_SECONDS} s")
    before, began = await cluster_metrics.ContainerUsage.read(client), time.perf_counter()
    await asyncio.sleep(IDLE_SECONDS)
    after = await cluster_metrics.ContainerUsage.read(client)
    spent = after.cpu_seconds("operator") - before.cpu_seconds("operator")
    report.target(f"start-up at {MANY} / at {FEW}", many.start_up / few.start_up, most=MANY / FEW)
    check_memory_growth(report, empty.mebibytes, few.mebibytes, many.mebibytes)
    largest = max(worked, many.mebibytes, after.max_mebibytes("operator"))
    report.target(f"most memory at {MANY}, MiB", largest, most=300)
    report.target("that / the chart's request", largest / await release.requested_mebibytes(client), most=1)
    report.target(
        "an idle replica, % of a core", spent / release.REPLICAS / (time.perf_counter() - began) * 100, most=2
    )
    report.target(f"pooled p50 at {MANY} / when empty", many.latency / empty.latency, most=1.2)
    report.figure(
        f"the floor's p50 at {MANY} / when empty", f"{many.baseline_latency / empty.baseline_latency:.2f}"
    )
    async with workload_timer(client, namespace, tasks_of("pooled")) as timer:
        pause = await failover.longest_pause(client, namespace, timer, "TERM")
    report.target(f"pause after SIGTERM at {MANY}, s", pause, most=1)


def check_memory_growth(report: Report, empty: float, few: float, many: float) -> None:
    """Memory must grow no faster than the number of Tasks.

    The memory of an empty replica is subtracted. Otherwise, the bound would exceed the pod's memory limit.
    """
    growth = (many - empty) / (few - empty) if few > empty else math.inf
    report.target(f"memory added by {MANY} Tasks / by {FEW}", growth, most=MANY / FEW)


async def _restart_and_measure(
    client: KubeClient, namespace: str, report: Report, stored: int
) -> Measurements:
    log_progress(f"New replicas, with {stored} Tasks stored")
    start_up = await release.restart_replicas(client)
    mebibytes = (await cluster_metrics.ContainerUsage.read(client)).max_mebibytes("operator")
    latencies = await measure_single_task_latency(client, namespace)
    latency, baseline = statistics.median(latencies.pooled), statistics.median(latencies.baseline)
    report.figure(
        f"{stored} stored",
        f"ready in {start_up:.1f} s, {mebibytes:.0f} MiB, "
        f"pooled p50 {latency * 1000:.1f} ms, the floor's {baseline * 1000:.1f} ms",
    )
    return Measurements(start_up, mebibytes, latency, baseline)


async def _run_tasks(client: KubeClient, namespace: str, count: int) -> None:
    log_progress(f"Running {count} more")
    async with workload_timer(client, namespace, tasks_of("pooled")) as timer:
        await timer.time_many(count)


async def _measure_burst(client: KubeClient, namespace: str, report: Report) -> None:
    log_progress(f"{BURST} Tasks that become due at once")
    wait = BURST / _MIN_CREATE_RATE
    due = datetime.now(UTC) + timedelta(seconds=wait)
    lease = await release.queue_lease(client, namespace)
    async with workload_timer(client, namespace, tasks_of("pooled", runAt=due.isoformat())) as timer:
        seconds = await timer.time_many(BURST) - wait
        stored_late = timer.last_sent_at > due
    if stored_late:
        raise RuntimeError("The burst became due before all of its Tasks were stored.")
    report.figure("the burst, a second", f"{BURST / seconds:.1f}")
    moved = (await release.queue_lease(client, namespace))["metadata"] != lease["metadata"]
    report.target("Leases that the burst cost", moved, most=0)
