"""Measures how late the runs of many recurring Tasks start, and whether the delay grows."""

import asyncio
from datetime import UTC, datetime, timedelta

from benchmarks.environment import RECURRING_TYPE_SPEC
from benchmarks.report import Report, log_progress, percentile
from treadle.kube.client import KubeClient
from treadle.kube.resources import TASK_TYPES, TASKS

COUNT, SLOTS = 1000, 3
INTERVAL = timedelta(seconds=60)
_TIME_TO_CREATE = timedelta(seconds=30)


async def schedules(client: KubeClient, namespace: str, report: Report) -> None:
    log_progress(f"{COUNT} recurring Tasks, for {SLOTS} slots each")
    late = await _lateness_by_slot(client, namespace)
    report.times("start minus due, first slot", late[0])
    report.times("start minus due, last slot", late[-1])
    everything = [seconds for slot in late for seconds in slot]
    report.target("p99 of start minus due, ms", percentile(everything, 99) * 1000, most=100)
    growth = percentile(late[-1], 50) - percentile(late[0], 50)
    report.target("last slot's p50 minus the first's, ms", growth * 1000, most=10)


async def _lateness_by_slot(client: KubeClient, namespace: str) -> list[list[float]]:
    """Returns the delays for each slot. The Tasks' first slots are spread evenly over the interval."""
    await client.create(
        TASK_TYPES, {"metadata": {"name": "recurring", "namespace": namespace}, "spec": RECURRING_TYPE_SPEC}
    )
    start = datetime.now(UTC).replace(microsecond=0) + _TIME_TO_CREATE
    firsts = {f"recurring-{i}": start + INTERVAL * i / COUNT for i in range(COUNT)}
    for name, first in firsts.items():
        window = {"runAt": first.isoformat(), "startBy": (first + INTERVAL * (SLOTS - 0.5)).isoformat()}
        spec = {"taskType": "recurring", "schedule": {"interval": f"{INTERVAL.seconds}s"}, **window}
        await client.create(TASKS, {"metadata": {"name": name, "namespace": namespace}, "spec": spec})
    await asyncio.sleep((start + INTERVAL * SLOTS - datetime.now(UTC)).total_seconds() + 2)

    late: list[list[float]] = [[] for _ in range(SLOTS)]
    async for task in client.list(TASKS.path(namespace), {"fieldSelector": "spec.taskType=recurring"}):
        name, runs = task["metadata"]["name"], task["status"].get("history", [])[::-1]
        if [datetime.fromisoformat(run["scheduledAt"]) for run in runs] != [
            firsts[name] + INTERVAL * i for i in range(SLOTS)
        ]:
            raise RuntimeError(f"{name} did not run exactly at its slots: {runs}")
        for slot, run in zip(late, runs, strict=True):
            slot.append(run["result"])
    return late
