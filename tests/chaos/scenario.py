"""Runs the chaos test once: starts the workload, applies each fault, and collects the evidence."""

import random
import time
from dataclasses import dataclass

from tests.chaos import checker, workload
from tests.chaos.faults import FaultInjector
from tests.cluster.harness.cluster import OPERATOR_NAMESPACE, api_path
from tests.cluster.harness.namespace import FINISHED_PHASES, manifest
from tests.cluster.harness.release import deploy, operator_pods
from tests.cluster.harness.waiting import until
from tests.cluster.harness.work_log import WorkLog
from tests.cluster.harness.workers import ExternalWorkers


@dataclass(frozen=True)
class Scenario:
    pooled_tasks: int
    seconds: int
    """The Tasks become due over this many seconds, which is about as long as the faults take."""
    lease_seconds: int
    pause: float
    """The seconds between one fault and the next."""
    faults: tuple[str, ...]


_POD_FAULTS = ("kill_replica", "kill_worker", "freeze_replica", "evict_worker")
SHORT = Scenario(120, 35, 4, 1, (*_POD_FAULTS, "reject_with_429", "compact_etcd", "restart_api_server"))
FULL = Scenario(
    2000,
    460,
    15,
    5,
    (
        *_POD_FAULTS * 2,
        *("freeze_replica_briefly", "cut_off_replica", "evict_replica", "freeze_worker", "cut_off_worker"),
        *("evict_job", "kill_external_worker", "reject_with_429", "compact_etcd", "compact_etcd", "upgrade"),
        *("restart_api_server", "restart_etcd", "stop_api_server_for_two_minutes"),
    ),
)


class ReplaceableWorker:
    """An external worker process that can be killed and replaced."""

    def __init__(self, namespace, folder):
        self._namespace, self._workers, self._number = namespace, ExternalWorkers(folder), 0
        self._start()

    def replace(self):
        """Kills the worker and starts another. Returns the name that the old one has in the log."""
        self._process.kill()
        self._start()
        return f"outside-{self._number - 1}"

    def close(self):
        self._workers.stop()

    def _start(self):
        self._number += 1
        env = {"RECORD": str(self._workers.folder), "RECORD_AS": f"outside-{self._number}"}
        self._process = self._workers.start(self._namespace, "outside=3", env=env)


def run_scenario(namespace, folder, scenario, seed, log=print):
    rng = random.Random(seed)
    values = (
        "--set",
        f"replicaCount=3,leaseDurationSeconds={scenario.lease_seconds},queues.defaultCapacity={workload.CAPACITY}",
    )
    deploy(namespace.api, 3, *values)
    work_log = WorkLog(namespace)
    for task_type in workload.build_task_types(work_log):
        namespace.create("tasktypes", task_type)
    external_worker, exits = ReplaceableWorker(namespace, folder), set()
    try:
        specs = workload.build_task_specs(scenario.pooled_tasks, scenario.seconds, rng)
        for name, spec in specs.items():
            namespace.create("tasks", manifest("Task", name, spec))
        log(f"Seed {seed}: {len(specs)} Tasks are in namespace {namespace.name}")
        faults = FaultInjector(namespace, external_worker, values, scenario.lease_seconds, rng)
        for fault in rng.sample(scenario.faults, len(scenario.faults)):
            log(f"{time.strftime('%H:%M:%S')} {fault.replace('_', ' ')}")
            exits |= _replica_exits(namespace.api)
            getattr(faults, fault)()
            time.sleep(scenario.pause)
        log("Waiting for the work to end")
        _wait_for_tasks_to_finish(namespace)
        exits |= _replica_exits(namespace.api)
    finally:
        external_worker.close()
    record = work_log.read() + (folder / "record").read_text()
    (folder / "combined-record").write_text(record)
    statuses = namespace.statuses()
    return checker.Evidence(
        specs,
        statuses,
        checker.parse_work_log(record),
        faults.disruptions,
        workload.LIMITS,
        _find_leaks(namespace),
        exits,
    )


def _wait_for_tasks_to_finish(namespace):
    """Waits for the Tasks to finish. The checker counts any that do not as lost."""
    unfinished = ",".join(f"status.phase!={phase}" for phase in FINISHED_PHASES)
    _wait_at_most(
        300, lambda: not namespace.api.items("tasks", namespace.name, fieldSelector=unfinished, limit=1)
    )


def _replica_exits(api):
    return {
        (pod["metadata"]["name"], end["exitCode"], end["finishedAt"])
        for pod in operator_pods(api)
        for container in pod["status"].get("containerStatuses", ())
        if (end := container["lastState"].get("terminated"))
    }


def _find_leaks(namespace):
    """Returns the pods that outlive their Task's run, and the objects that outlive the Tasks and types."""
    _wait_at_most(40, lambda: not namespace.live_pods())
    live = [f"live pod {pod['metadata']['name']}" for pod in namespace.live_pods()]
    for plural in ("tasks", "tasktypes"):
        _wait_at_most(
            300, lambda plural=plural: namespace.api.request("DELETE", api_path(plural, namespace.name)).ok
        )

    def remaining():
        ours = "app.kubernetes.io/managed-by=treadle"
        found = [
            body
            for plural in ("jobs", "pods")
            for body in namespace.api.items(plural, namespace.name, labelSelector=ours)
        ]
        leases = namespace.api.items("leases", OPERATOR_NAMESPACE, labelSelector="treadle.dev/lease")
        found += [lease for lease in leases if namespace.name in lease["metadata"]["name"]]
        heartbeats = [
            lease for lease in leases if lease["metadata"]["labels"]["treadle.dev/lease"] == "replica"
        ]
        return [body["metadata"]["name"] for body in found + heartbeats * (len(heartbeats) > 3)]

    _wait_at_most(120, lambda: not remaining())
    return live + remaining()


def _wait_at_most(seconds, check):
    """Waits for `check`, and returns without failing when the time is up."""
    give_up_at = time.monotonic() + seconds
    until(lambda: check() or time.monotonic() > give_up_at, "the time to be up", seconds=2 * seconds)
