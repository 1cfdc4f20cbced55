"""Compares the Job runner with plain Jobs, and the Pool runner with the baseline of bare API writes."""

import statistics
from collections import Counter

from benchmarks import cluster_metrics
from benchmarks.environment import wait_for_pods_to_stop
from benchmarks.report import Report, log_progress, percentile
from benchmarks.workloads import Workload, measure_single_task_latency, plain_jobs, tasks_of, workload_timer
from treadle.kube.client import KubeClient

BURST, JOB_BURST = 2000, 80
JOB_SINGLES, COLD_STARTS = 9, 3
ROUNDS = 3

_JOB_PODS = "batch.kubernetes.io/job-name"


async def jobs(client: KubeClient, namespace: str, report: Report) -> None:
    medians, rates = [], []
    for name, workload in (("plain Jobs", plain_jobs()), ("Job runner", tasks_of("job"))):
        log_progress(name)
        latencies = await _measure_latencies(client, namespace, workload, JOB_SINGLES, _JOB_PODS)
        medians.append(statistics.median(latencies))
        rates.append(await _measure_rate(client, namespace, workload, JOB_BURST))
        await wait_for_pods_to_stop(client, namespace, _JOB_PODS)
        report.times(name, latencies)
        report.figure(f"{name}, a second", f"{rates[-1]:.2f}")
    cold = await _measure_latencies(
        client, namespace, tasks_of("cold"), COLD_STARTS, "treadle.dev/task-type=cold"
    )
    report.times("a pool at zero", cold)
    report.shared["plain Jobs' rate"] = rates[0]
    report.target(
        "first Task of a pool at zero / a plain Job", statistics.median(cold) / medians[0], most=1.5
    )
    report.target("Job runner p50 / a plain Job's", medians[1] / medians[0], most=1)
    report.target("Job runner rate / plain Jobs'", rates[1] / rates[0], least=0.85)


async def pools(client: KubeClient, namespace: str, report: Report) -> None:
    baseline = await _report_pool_latency(client, namespace, report)
    before, writes = await cluster_metrics.ContainerUsage.read(client), Counter[str]()
    baseline_rates, pooled = [], []
    for number in range(1, ROUNDS + 1):
        log_progress(f"{BURST} at once, round {number} of {ROUNDS}")
        baseline_rates.append(await _measure_rate(client, namespace, baseline, BURST))
        written = await cluster_metrics.count_api_writes(client)
        pooled.append(await _measure_rate(client, namespace, tasks_of("pooled"), BURST))
        writes += await cluster_metrics.count_api_writes(client) - written
    after, count = await cluster_metrics.ContainerUsage.read(client), BURST * ROUNDS
    for name, rates in (("the floor", baseline_rates), ("Pool runner", pooled)):
        report.figure(f"{name}, a second", ", ".join(f"{rate:.1f}" for rate in rates))
    for who, container in (("both replicas", "operator"), ("all workers", "task")):
        spent = after.cpu_seconds(container) - before.cpu_seconds(container)
        report.figure(f"CPU of {who} for a Task", f"{spent / count * 1000:.2f} ms")
    rate = statistics.median(pooled)
    report.target("pooled rate / the floor's", rate / statistics.median(baseline_rates), least=0.55)
    if plain := report.shared.get("plain Jobs' rate"):
        report.target("pooled rate / plain Jobs'", rate / plain, least=25)
    own_writes = (writes["tasks/status"] + writes["events"]) / count
    report.target("status writes and Events for a pooled Task", round(own_writes, 2), most=2)


async def _report_pool_latency(client: KubeClient, namespace: str, report: Report) -> Workload:
    """Reports the latency of single Tasks, and returns the baseline workload."""
    log_progress("One Task at a time on a warm worker, alternating with the baseline")
    latencies = await measure_single_task_latency(client, namespace)
    idle = await cluster_metrics.ContainerUsage.read(client)
    report.times("Pool runner", latencies.pooled)
    report.times("the floor", latencies.baseline)
    for which, most in ((50, 2.5), (99, 4)):
        ratio = percentile(latencies.pooled, which) / percentile(latencies.baseline, which)
        report.target(f"pooled p{which} / the floor's", ratio, most=most)
    report.target("idle replica, MiB", idle.max_mebibytes("operator"), most=150)
    report.target("idle worker, MiB", idle.max_mebibytes("task"), most=50)
    return latencies.baseline_workload


async def _measure_latencies(
    client: KubeClient, namespace: str, workload: Workload, count: int, pods: str
) -> list[float]:
    seconds = []
    async with workload_timer(client, namespace, workload) as timer:
        for _ in range(count):
            seconds.append(await timer.time_one())
            await wait_for_pods_to_stop(client, namespace, pods)
    return seconds


async def _measure_rate(client: KubeClient, namespace: str, workload: Workload, count: int) -> float:
    async with workload_timer(client, namespace, workload) as timer:
        return count / await timer.time_many(count)
