"""One run: set the work going, do the faults in turn, let it all end, and gather the evidence."""

import random
import time
from dataclasses import dataclass

from tests.chaos import checker, workload
from tests.chaos.faults import Faults
from tests.cluster.harness.cluster import OPERATOR_NAMESPACE, api_path
from tests.cluster.harness.namespace import FINISHED_PHASES, manifest
from tests.cluster.harness.release import deploy, operator_pods
from tests.cluster.harness.waiting import until
from tests.cluster.harness.work_log import WorkLog
from tests.cluster.harness.workers import ExternalWorkers


@dataclass(frozen=True)
class Form:
    pooled_tasks: int
    seconds: int
    """Over which they fall due: about as long as the faults take."""
    lease_seconds: int
    pause: float
    """Between one fault and the next."""
    faults: tuple[str, ...]


_ON_PODS = ("kill_replica", "kill_worker", "freeze_replica", "evict_worker")
SHORT = Form(120, 35, 4, 1, (*_ON_PODS, "refuse_with_429", "compact_etcd", "restart_api_server"))
FULL = Form(
    2000,
    460,
    15,
    5,
    (
        *_ON_PODS * 2,
        *("freeze_replica_briefly", "cut_off_replica", "evict_replica", "freeze_worker", "cut_off_worker"),
        *("evict_job", "kill_external_worker", "refuse_with_429", "compact_etcd", "compact_etcd", "upgrade"),
        *("restart_api_server", "restart_etcd", "keep_the_api_away"),
    ),
)


class Outside:
    """The external worker."""

    def __init__(self, namespace, folder):
        self._namespace, self._workers, self._number = namespace, ExternalWorkers(folder), 0
        self._start()

    def replace(self):
        """Kills it, and returns the name that it had in the record."""
        self._process.kill()
        self._start()
        return f"outside-{self._number - 1}"

    def close(self):
        self._workers.stop()

    def _start(self):
        self._number += 1
        env = {"RECORD": str(self._workers.folder), "RECORD_AS": f"outside-{self._number}"}
        self._process = self._workers.start(self._namespace, "outside=3", env=env)


def run_trial(namespace, folder, form, seed, say=print):
    chance = random.Random(seed)
    values = (
        "--set",
        f"replicaCount=3,leaseDurationSeconds={form.lease_seconds},queues.defaultCapacity={workload.CAPACITY}",
    )
    deploy(namespace.api, 3, *values)
    in_pods = WorkLog(namespace)
    for task_type in workload.types(in_pods):
        namespace.create("tasktypes", task_type)
    outside, exits = Outside(namespace, folder), set()
    try:
        specs = workload.tasks(form.pooled_tasks, form.seconds, chance)
        for name, spec in specs.items():
            namespace.create("tasks", manifest("Task", name, spec))
        say(f"Seed {seed}: {len(specs)} Tasks are in namespace {namespace.name}")
        faults = Faults(namespace, outside, values, form.lease_seconds, chance)
        for fault in chance.sample(form.faults, len(form.faults)):
            say(f"{time.strftime('%H:%M:%S')} {fault.replace('_', ' ')}")
            exits |= _replica_exits(namespace.api)
            getattr(faults, fault)()
            time.sleep(form.pause)
        say("Waiting for the work to end")
        _wait_for_the_end(namespace)
        exits |= _replica_exits(namespace.api)
    finally:
        outside.close()
    record = in_pods.read() + (folder / "record").read_text()
    (folder / "whole-record").write_text(record)
    statuses = namespace.statuses()
    return checker.Evidence(
        specs, statuses, checker.read_record(record), faults.harms, workload.LIMITS, _leaks(namespace), exits
    )


def _wait_for_the_end(namespace):
    """What is still unfinished after this is for the checker to count as lost."""
    unfinished = ",".join(f"status.phase!={phase}" for phase in FINISHED_PHASES)
    _within(300, lambda: not namespace.api.items("tasks", namespace.name, fieldSelector=unfinished, limit=1))


def _replica_exits(api):
    return {
        (pod["metadata"]["name"], end["exitCode"], end["finishedAt"])
        for pod in operator_pods(api)
        for container in pod["status"].get("containerStatuses", ())
        if (end := container["lastState"].get("terminated"))
    }


def _leaks(namespace):
    """Work that is live though its Task has finished, then whatever outlives the Tasks and their types."""
    _within(40, lambda: not namespace.live_pods())
    live = [f"live pod {pod['metadata']['name']}" for pod in namespace.live_pods()]
    for plural in ("tasks", "tasktypes"):
        _within(
            300, lambda plural=plural: namespace.api.request("DELETE", api_path(plural, namespace.name)).ok
        )

    def left():
        ours = "app.kubernetes.io/managed-by=treadle"
        found = [
            each
            for plural in ("jobs", "pods")
            for each in namespace.api.items(plural, namespace.name, labelSelector=ours)
        ]
        leases = namespace.api.items("leases", OPERATOR_NAMESPACE, labelSelector="treadle.dev/lease")
        found += [lease for lease in leases if namespace.name in lease["metadata"]["name"]]
        heartbeats = [
            lease for lease in leases if lease["metadata"]["labels"]["treadle.dev/lease"] == "replica"
        ]
        return [each["metadata"]["name"] for each in found + heartbeats * (len(heartbeats) > 3)]

    _within(120, lambda: not left())
    return live + left()


def _within(seconds, check):
    give_up_at = time.monotonic() + seconds
    until(lambda: check() or time.monotonic() > give_up_at, "the time to be up", seconds=2 * seconds)
