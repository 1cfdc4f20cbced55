"""Compares forEach with Celery, a small fan-in with a large one, and a chain with a single Task."""

import asyncio
import os
import random
import statistics
import time
from datetime import datetime

from benchmarks import cluster_metrics
from benchmarks.report import Report, log_progress
from benchmarks.workloads import tasks_of, workload_timer
from treadle.kube.client import KubeClient
from treadle.kube.resources import TASKS

ITEMS, MORE_ITEMS = 100_000, 500_000
FAN_INS = 500, 5000
LINKS = 200


async def items(client: KubeClient, namespace: str, report: Report) -> None:
    log_progress("Celery")
    process = await asyncio.create_subprocess_exec(
        os.environ["CELERY_PYTHON"], "-m", "benchmarks.celery_rate", stdout=asyncio.subprocess.PIPE
    )
    celery = float((await process.communicate())[0])
    report.figure("Celery, tasks a second", f"{celery:.0f}")
    rates, memory = [], []
    for count in (ITEMS, MORE_ITEMS):
        log_progress(f"{count} items")
        async with workload_timer(client, namespace, tasks_of("pooled", forEach={"count": count})) as timer:
            rates.append(count / await timer.time_one())
        memory.append((await cluster_metrics.ContainerUsage.read(client)).max_mebibytes("operator"))
        report.figure(
            f"{count} items", f"{rates[-1]:.0f} a second; the larger replica then held {memory[-1]:.1f} MiB"
        )
    report.target("items a second, from a pool at zero / Celery's tasks", rates[0] / celery, least=5)
    report.target(
        f"a replica's memory after {MORE_ITEMS} items / after {ITEMS}", memory[1] / memory[0], most=1.05
    )


async def dependencies(client: KubeClient, namespace: str, report: Report) -> None:
    await _measure_chain(client, namespace, report)
    await _check_dependency_order(client, namespace, report)
    small, large = [await _measure_fan_in(client, namespace, count, report) for count in FAN_INS]
    report.target(
        f"operator CPU for a Task, fan-in of {FAN_INS[1]} / of {FAN_INS[0]}", large / small, most=1.3
    )


async def _measure_chain(client: KubeClient, namespace: str, report: Report) -> None:
    log_progress(f"A chain of {LINKS}")
    async with workload_timer(client, namespace, tasks_of("pooled")) as timer:
        lone = statistics.median([await timer.time_one() for _ in range(LINKS)][20:])
        for link in range(1, LINKS):
            last = await timer.send(f"link-{link}", dependsOn=[{"name": f"link-{link - 1}"}])
        # This ensures that the operator has seen and blocked every link before the timing starts.
        await timer.time_one()
        began = time.perf_counter()
        await timer.send("link-0")
        seconds = (await last - began) / LINKS
    report.figure("a link of the chain", f"{seconds * 1000:.1f} ms, and a lone Task {lone * 1000:.1f} ms")
    report.target("a link / a lone Task", seconds / lone, most=2)


async def _check_dependency_order(client: KubeClient, namespace: str, report: Report) -> None:
    divisors = {n: [d for d in range(1, n) if n % d == 0] for n in range(1, 64)}
    async with workload_timer(client, namespace, tasks_of("pooled")) as timer:
        order = random.sample(list(divisors), len(divisors))
        sent = [
            await timer.send(f"number-{n}", dependsOn=[{"name": f"number-{d}"} for d in divisors[n]])
            for n in order
        ]
        await asyncio.gather(*sent)
    status = {n: (await client.get(TASKS.path(namespace, f"number-{n}")))["status"] for n in divisors}
    early = sum(
        datetime.fromisoformat(status[n]["startedAt"]) < datetime.fromisoformat(status[d]["finishedAt"])
        for n in divisors
        for d in divisors[n]
    )
    report.target("starts before a divisor had finished, of Tasks 1 to 63", early, most=0)


async def _measure_fan_in(client: KubeClient, namespace: str, count: int, report: Report) -> float:
    """Returns the CPU seconds that both replicas together used for each member of the fan-in."""
    log_progress(f"A fan-in of {count}")
    labels, name = {"fan": str(count)}, f"fan-in-{count}"
    before = await cluster_metrics.ContainerUsage.read(client)
    async with workload_timer(client, namespace, tasks_of("pooled")) as timer:
        joined = await timer.send(name, dependsOn=[{"selector": {"matchLabels": labels}, "count": count}])
        await timer.time_many(count, labels)
        await joined
    seconds = (
        (await cluster_metrics.ContainerUsage.read(client)).cpu_seconds("operator")
        - before.cpu_seconds("operator")
    ) / count
    report.figure(f"fan-in of {count}, operator CPU for a Task", f"{seconds * 1000:.2f} ms")
    report.target(f"writes to the dependent of {count}", timer.writes[name], most=4)
    return seconds
