"""How long a queue stands still when its owner is killed, and when it is told to stop."""

import asyncio
import itertools
import time

from benchmarks import release
from benchmarks.report import Report, say
from benchmarks.subjects import Trial, tasks_of, trial
from treadle.api.settings import Settings
from treadle.kube.client import KubeClient

ROUNDS = 3
_TASKS_AFTER = 20


async def failover(client: KubeClient, namespace: str, report: Report) -> None:
    async with trial(client, namespace, tasks_of("pooled")) as running:
        for signal, most in (("TERM", 1), ("KILL", Settings().lease_duration_seconds + 2)):
            say(f"SIG{signal} to the queue's owner")
            pauses = []
            for _ in range(ROUNDS):
                await release.renew(client)
                pauses.append(await longest_pause(client, namespace, running, signal))
            report.figure(f"pause after SIG{signal}", ", ".join(f"{pause:.2f} s" for pause in pauses))
            report.target(f"longest pause after SIG{signal}, s", max(pauses), most=most)


async def longest_pause(client: KubeClient, namespace: str, running: Trial, signal: str) -> float:
    """Between the successes of Tasks that are sent one after another, which errs on the long side."""
    await running.one()
    holder = (await release.queue_lease(client, namespace))["spec"]["holderIdentity"]
    (owner,) = (pod for pod in await release.replicas(client) if holder.startswith(pod["metadata"]["name"]))
    container = owner["status"]["containerStatuses"][0]["containerID"]
    times, left = [time.perf_counter()], _TASKS_AFTER
    signalling = await asyncio.create_subprocess_exec("hack/cluster", "signal", signal, container)
    while left:
        await running.one()
        times.append(time.perf_counter())
        left -= signalling.returncode is not None
    if (await release.queue_lease(client, namespace))["spec"]["holderIdentity"] == holder:
        raise RuntimeError("the queue did not change hands")
    return max(later - earlier for earlier, later in itertools.pairwise(times))
