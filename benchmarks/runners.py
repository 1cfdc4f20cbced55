"""The Job and Pool runners, beside plain Jobs and beside the bare API writes that a Task needs."""

import statistics
from collections import Counter

from benchmarks import meters
from benchmarks.report import Report, percentile, say
from benchmarks.stage import quiet
from benchmarks.subjects import Subject, plain_jobs, pooled_beside_the_floor, tasks_of, trial
from treadle.kube.client import KubeClient

BURST, JOB_BURST = 2000, 80
JOB_SINGLES, COLD_STARTS = 9, 3
ROUNDS = 3

_JOB_PODS = "batch.kubernetes.io/job-name"


async def jobs(client: KubeClient, namespace: str, report: Report) -> None:
    medians, rates = [], []
    for name, subject in (("plain Jobs", plain_jobs()), ("Job runner", tasks_of("job"))):
        say(name)
        singles = await _one_by_one(client, namespace, subject, JOB_SINGLES, _JOB_PODS)
        medians.append(statistics.median(singles))
        rates.append(await _rate(client, namespace, subject, JOB_BURST))
        await quiet(client, namespace, _JOB_PODS)
        report.times(name, singles)
        report.figure(f"{name}, a second", f"{rates[-1]:.2f}")
    cold = await _one_by_one(client, namespace, tasks_of("cold"), COLD_STARTS, "treadle.dev/task-type=cold")
    report.times("a pool at zero", cold)
    report.shared["plain Jobs' rate"] = rates[0]
    report.target(
        "first Task of a pool at zero / a plain Job", statistics.median(cold) / medians[0], most=1.5
    )
    report.target("Job runner p50 / a plain Job's", medians[1] / medians[0], most=1)
    report.target("Job runner rate / plain Jobs'", rates[1] / rates[0], least=0.85)


async def pools(client: KubeClient, namespace: str, report: Report) -> None:
    bare = await _singles_on_a_pool(client, namespace, report)
    before, writes = await meters.Usage.read(client), Counter[str]()
    floors, pooled = [], []
    for number in range(1, ROUNDS + 1):
        say(f"{BURST} at once, round {number} of {ROUNDS}")
        floors.append(await _rate(client, namespace, bare, BURST))
        written = await meters.writes(client)
        pooled.append(await _rate(client, namespace, tasks_of("pooled"), BURST))
        writes += await meters.writes(client) - written
    after, count = await meters.Usage.read(client), BURST * ROUNDS
    for name, rates in (("the floor", floors), ("Pool runner", pooled)):
        report.figure(f"{name}, a second", ", ".join(f"{rate:.1f}" for rate in rates))
    for who, container in (("both replicas", "operator"), ("all workers", "task")):
        spent = after.cpu_seconds(container) - before.cpu_seconds(container)
        report.figure(f"CPU of {who} for a Task", f"{spent / count * 1000:.2f} ms")
    rate = statistics.median(pooled)
    report.target("pooled rate / the floor's", rate / statistics.median(floors), least=0.55)
    if plain := report.shared.get("plain Jobs' rate"):
        report.target("pooled rate / plain Jobs'", rate / plain, least=25)
    own_writes = (writes["tasks/status"] + writes["events"]) / count
    report.target("status writes and Events for a pooled Task", round(own_writes, 2), most=2)


async def _singles_on_a_pool(client: KubeClient, namespace: str, report: Report) -> Subject:
    """Returns the floor."""
    say("One at a time on a warm worker, in turns with the floor")
    singles = await pooled_beside_the_floor(client, namespace)
    idle = await meters.Usage.read(client)
    report.times("Pool runner", singles.pooled)
    report.times("the floor", singles.bare)
    for which, most in ((50, 2.5), (99, 4)):
        ratio = percentile(singles.pooled, which) / percentile(singles.bare, which)
        report.target(f"pooled p{which} / the floor's", ratio, most=most)
    report.target("idle replica, MiB", idle.most_mebibytes("operator"), most=150)
    report.target("idle worker, MiB", idle.most_mebibytes("task"), most=50)
    return singles.floor


async def _one_by_one(
    client: KubeClient, namespace: str, subject: Subject, count: int, pods: str
) -> list[float]:
    seconds = []
    async with trial(client, namespace, subject) as running:
        for _ in range(count):
            seconds.append(await running.one())
            await quiet(client, namespace, pods)
    return seconds


async def _rate(client: KubeClient, namespace: str, subject: Subject, count: int) -> float:
    async with trial(client, namespace, subject) as running:
        return count / await running.many(count)
