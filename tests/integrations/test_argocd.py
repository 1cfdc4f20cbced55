"""Argo CD's own sync, diff and health code, with the health checks in deploy/argocd."""

import json

import pytest
import yaml

from tests.cluster.harness.cluster import ROOT, run
from tests.cluster.harness.space import GATE, manifest, shell_type, soon, when
from tests.cluster.harness.waiting import until
from tests.integrations.programs import built


class Application:
    def __init__(self, space):
        self._space = space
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
        program = built("argocd") / "argocd-engine"
        return run(program, command, self._space.name, stdin=yaml.safe_dump_all(self.manifests), check=check)


@pytest.fixture
def application(space):
    space.create(
        "configmaps", {"metadata": {"name": "argocd-cm", "labels": {"app.kubernetes.io/part-of": "argocd"}}}
    )
    health_checks = ROOT / "deploy/argocd/health.yaml"
    space.kubectl("patch", "configmap", "argocd-cm", "--type", "merge", "--patch-file", health_checks)
    return Application(space)


def task(name, wave=0, **spec):
    annotations = {"argocd.argoproj.io/sync-wave": str(wave)}
    return manifest("Task", name, {"taskType": "work", **spec}, annotations=annotations)


def test_a_one_shot_holds_back_the_next_wave_and_a_second_sync_runs_nothing(space, application):
    application.sync(shell_type("work", "sleep 2"), task("migration"), task("report", wave=1))
    migration, report = space.succeeds("migration"), space.succeeds("report")
    created = space.get("tasks", "report")["metadata"]["creationTimestamp"]
    assert when(created) >= when(migration["finishedAt"]).replace(microsecond=0)

    # The Jobs and their pods exist, and are not among what Argo CD would prune.
    assert len(space.children("jobs")) == 2
    assert application.health() == dict.fromkeys(
        ("TaskType/work", "Task/migration", "Task/report"), "Healthy"
    )
    assert application.out_of_sync() == []
    application.sync()
    space.settle()
    assert (space.status("migration"), space.status("report")) == (migration, report)
    assert len(space.children("jobs")) == 2


def test_a_failed_one_shot_fails_the_sync_before_the_next_wave(space, application):
    manifests = shell_type("work", "exit 1", maxAttempts=1), task("migration"), task("report", wave=1)
    assert "the sync failed" in application.sync(*manifests, check=False).stderr
    state = application.status()["Task/migration"]
    assert (state["health"], state["message"]) == ("Degraded", space.status("migration")["message"])
    assert space.get("tasks", "report") is None


def test_health_drift_and_pruning(space, application):
    kept = [
        shell_type("work", GATE),
        task("later", runAt=soon(3600)),
        task("held", suspend=True),
        task("yearly", schedule={"cron": "@yearly"}),
    ]
    application.sync(*kept, task("running"))
    space.works("running")
    space.settle()
    assert application.health() == {
        "TaskType/work": "Healthy",
        "Task/later": "Progressing",
        "Task/held": "Suspended",
        "Task/yearly": "Healthy",
        "Task/running": "Progressing",
    }
    assert application.out_of_sync() == []

    space.edit("yearly", schedule={"cron": "@monthly"})
    assert application.out_of_sync() == ["Task/yearly"]
    application.sync(*kept)
    assert space.get("tasks", "yearly")["spec"]["schedule"]["cron"] == "@yearly"
    until(
        lambda: not space.get("tasks", "running") and not space.live_pods(), "the pruned Task's work to stop"
    )
