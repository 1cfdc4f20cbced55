"""Bulk items beside Celery, a fan-in at two sizes, and a chain beside a lone Task."""

import asyncio
import os
import random
import statistics
import time
from datetime import datetime

from benchmarks import meters
from benchmarks.report import Report, say
from benchmarks.subjects import tasks_of, trial
from treadle.kube.client import KubeClient
from treadle.kube.resources import TASKS

ITEMS, MORE_ITEMS = 100_000, 500_000
FAN_INS = 500, 5000
LINKS = 200


async def items(client: KubeClient, namespace: str, report: Report) -> None:
    say("Celery")
    process = await asyncio.create_subprocess_exec(
        os.environ["CELERY_PYTHON"], "-m", "benchmarks.celery_rate", stdout=asyncio.subprocess.PIPE
    )
    celery = float((await process.communicate())[0])
    report.figure("Celery, tasks a second", f"{celery:.0f}")
    rates, memory = [], []
    for count in (ITEMS, MORE_ITEMS):
        say(f"{count} items")
        async with trial(client, namespace, tasks_of("pooled", forEach={"count": count})) as running:
            rates.append(count / await running.one())
        memory.append((await meters.Usage.read(client)).most_mebibytes("operator"))
        report.figure(
            f"{count} items", f"{rates[-1]:.0f} a second; the larger replica then held {memory[-1]:.1f} MiB"
        )
    report.target("items a second, from a pool at zero / Celery's tasks", rates[0] / celery, least=5)
    report.target(
        f"a replica's memory after {MORE_ITEMS} items / after {ITEMS}", memory[1] / memory[0], most=1.05
    )


async def dependencies(client: KubeClient, namespace: str, report: Report) -> None:
    await _chain(client, namespace, report)
    await _divisors(client, namespace, report)
    small, large = [await _fan_in(client, namespace, count, report) for count in FAN_INS]
    report.target(
        f"operator CPU for a Task, fan-in of {FAN_INS[1]} / of {FAN_INS[0]}", large / small, most=1.3
    )


async def _chain(client: KubeClient, namespace: str, report: Report) -> None:
    say(f"A chain of {LINKS}")
    async with trial(client, namespace, tasks_of("pooled")) as running:
        lone = statistics.median([await running.one() for _ in range(LINKS)][20:])
        for link in range(1, LINKS):
            last = await running.send(f"link-{link}", dependsOn=[{"name": f"link-{link - 1}"}])
        # So that every link has been seen, and blocked, before the clock starts.
        await running.one()
        began = time.perf_counter()
        await running.send("link-0")
        each = (await last - began) / LINKS
    report.figure("a link of the chain", f"{each * 1000:.1f} ms, and a lone Task {lone * 1000:.1f} ms")
    report.target("a link / a lone Task", each / lone, most=2)


async def _divisors(client: KubeClient, namespace: str, report: Report) -> None:
    divisors = {n: [d for d in range(1, n) if n % d == 0] for n in range(1, 64)}
    async with trial(client, namespace, tasks_of("pooled")) as running:
        order = random.sample(list(divisors), len(divisors))
        sent = [
            await running.send(f"number-{n}", dependsOn=[{"name": f"number-{d}"} for d in divisors[n]])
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


async def _fan_in(client: KubeClient, namespace: str, count: int, report: Report) -> float:
    """Seconds of both replicas' CPU for each member."""
    say(f"A fan-in of {count}")
    labels, name = {"fan": str(count)}, f"fan-in-{count}"
    before = await meters.Usage.read(client)
    async with trial(client, namespace, tasks_of("pooled")) as running:
        joined = await running.send(name, dependsOn=[{"selector": {"matchLabels": labels}, "count": count}])
        await running.many(count, labels)
        await joined
    each = (
        (await meters.Usage.read(client)).cpu_seconds("operator") - before.cpu_seconds("operator")
    ) / count
    report.figure(f"fan-in of {count}, operator CPU for a Task", f"{each * 1000:.2f} ms")
    report.target(f"writes to the dependant of {count}", running.writes[name], most=4)
    return each
