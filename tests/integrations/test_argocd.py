"""Tests Treadle with Argo CD's own sync, diff and health code, and the health checks in deploy/argocd."""

import json

import pytest
import yaml

from tests.cluster.harness.cluster import ROOT, run
from tests.cluster.harness.namespace import BLOCKING_SCRIPT, from_now, manifest, parse_time, shell_type
from tests.cluster.harness.waiting import until
from tests.integrations.programs import programs_folder


class Application:
    def __init__(self, namespace):
        self._namespace = namespace
        self.manifests = []

    def sync(self, *manifests, check=True):
        self.manifests = manifests or self.manifests
        return self._engine("sync", check)

    def status(self):
        return json.loads(self._engine("status", True).stdout)

    def health(self):
        return {name: state["health"] for name, state in self.status().items()}

    def out_of_sync(self):
        return [name for name, state in self.status().items() if not state["synced"]]

    def _engine(self, command, check):
        program = programs_folder("argocd") / "argocd-engine"
        return run(
            program, command, self._namespace.name, stdin=yaml.safe_dump_all(self.manifests), check=check
        )


@pytest.fixture
def application(namespace):
    namespace.create(
        "configmaps", {"metadata": {"name": "argocd-cm", "labels": {"app.kubernetes.io/part-of": "argocd"}}}
    )
    health_checks = ROOT / "deploy/argocd/health.yaml"
    namespace.kubectl("patch", "configmap", "argocd-cm", "--type", "merge", "--patch-file", health_checks)
    return Application(namespace)


def task(name, wave=0, **spec):
    annotations = {"argocd.argoproj.io/sync-wave": str(wave)}
    return manifest("Task", name, {"taskType": "work", **spec}, annotations=annotations)


def test_a_one_shot_task_delays_the_next_wave_and_a_second_sync_runs_nothing(namespace, application):
    application.sync(shell_type("work", "sleep 2"), task("migration"), task("report", wave=1))
    migration, report = namespace.wait_for_success("migration"), namespace.wait_for_success("report")
    created = namespace.get("tasks", "report")["metadata"]["creationTimestamp"]
    assert parse_time(created) >= parse_time(migration["finishedAt"]).replace(microsecond=0)

    # The Jobs and their pods exist, but Argo CD would not prune them.
    assert len(namespace.children("jobs")) == 2
    assert application.health() == dict.fromkeys(
        ("TaskType/work", "Task/migration", "Task/report"), "Healthy"
    )
    assert application.out_of_sync() == []
    application.sync()
    namespace.wait_for_operator()
    assert (namespace.status("migration"), namespace.status("report")) == (migration, report)
    assert len(namespace.children("jobs")) == 2


def test_a_failed_one_shot_fails_the_sync_before_the_next_wave(namespace, application):
    manifests = shell_type("work", "exit 1", maxAttempts=1), task("migration"), task("report", wave=1)
    assert "the sync failed" in application.sync(*manifests, check=False).stderr
    state = application.status()["Task/migration"]
    assert (state["health"], state["message"]) == ("Degraded", namespace.status("migration")["message"])
    assert namespace.get("tasks", "report") is None


def test_health_is_reported_drift_is_corrected_and_tasks_are_pruned(namespace, application):
    kept = [
        shell_type("work", BLOCKING_SCRIPT),
        task("later", runAt=from_now(3600)),
        task("held", suspend=True),
        task("yearly", schedule={"cron": "@yearly"}),
    ]
    application.sync(*kept, task("running"))
    namespace.wait_until_working("running")
    namespace.wait_for_operator()
    assert application.health() == {
        "TaskType/work": "Healthy",
        "Task/later": "Progressing",
        "Task/held": "Suspended",
        "Task/yearly": "Healthy",
        "Task/running": "Progressing",
    }
    assert application.out_of_sync() == []

    namespace.edit_task("yearly", schedule={"cron": "@monthly"})
    assert application.out_of_sync() == ["Task/yearly"]
    application.sync(*kept)
    assert namespace.get("tasks", "yearly")["spec"]["schedule"]["cron"] == "@yearly"
    until(
        lambda: not namespace.get("tasks", "running") and not namespace.live_pods(),
        "the pruned Task's work to stop",
    )
