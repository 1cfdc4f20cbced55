"""Flux's kustomize-controller as a local process, with the Kustomizations for Tasks and types in deploy/flux.

The test takes the place of Flux's source-controller: it serves each revision as an archive on loopback.
"""

import hashlib
import os
import subprocess
import tarfile
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import yaml

from tests.cluster.harness.cluster import KUBECONFIG, ROOT, run
from tests.cluster.harness.space import GATE, manifest, reporting, shell_type, soon
from tests.cluster.harness.waiting import until
from tests.integrations.programs import built


class Flux:
    def __init__(self, space, folder, url):
        self._space, self._folder, self._url = space, folder, url
        self._revision = None
        _, types, tasks = yaml.safe_load_all((ROOT / "deploy/flux/sync.yaml").read_text())
        for each in (types, tasks):
            each["metadata"]["namespace"] = each["spec"]["targetNamespace"] = space.name
        # The operator is installed already, and not by Flux.
        del types["spec"]["dependsOn"]
        self._paths = {"TaskType": types["spec"]["path"], "Task": tasks["spec"]["path"]}
        self._repository = tasks["spec"]["sourceRef"]["name"]
        repository = {
            "apiVersion": "source.toolkit.fluxcd.io/v1",
            "kind": "GitRepository",
            "metadata": {"name": self._repository},
            "spec": {"url": url, "interval": "1h"},
        }
        space.apply(repository, types, tasks)

    def commit(self, *manifests):
        commit = hashlib.sha1(yaml.safe_dump_all(manifests).encode()).hexdigest()
        archive, self._revision = self._folder / f"{commit}.tar.gz", f"main@sha1:{commit}"
        with tarfile.open(archive, "w:gz") as tar:
            for kind, path in self._paths.items():
                file = self._folder / f"{kind}.yaml"
                file.write_text(yaml.safe_dump_all(each for each in manifests if each["kind"] == kind))
                tar.add(file, f"{path}/{file.name}")
        artifact = {
            "path": archive.name,
            "url": f"{self._url}/{archive.name}",
            "revision": self._revision,
            "digest": f"sha256:{hashlib.sha256(archive.read_bytes()).hexdigest()}",
            "lastUpdateTime": soon(0),
        }
        patch = yaml.safe_dump({"status": {"artifact": artifact}})
        self._space.kubectl(
            "patch", "gitrepository", self._repository, "--subresource=status", "--type=merge", "-p", patch
        )

    def reconcile(self):
        """As `flux reconcile` does."""
        request = str(time.time_ns())
        annotation = f"reconcile.fluxcd.io/requestedAt={request}"
        self._space.kubectl("annotate", "--overwrite", "kustomization/tasks", annotation)
        until(lambda: self._status().get("lastHandledReconcileAt") == request, "Flux to reconcile")
        return self.outcome()

    def ready(self):
        return _ready_condition(self._status())

    def outcome(self):
        """The Ready condition, once the last commit has succeeded or failed."""

        def check():
            status = self._status()
            ready = _ready_condition(status)
            if (
                ready.get("reason") in (None, "DependencyNotReady")
                or status.get("lastAttemptedRevision") != self._revision
            ):
                return None
            applied = status.get("lastAppliedRevision") == self._revision
            return (ready["status"] == "False" or (applied and ready["status"] == "True")) and ready

        return until(check, lambda: f"Flux to finish; it has {self._status()}")

    def _status(self):
        return yaml.safe_load(self._space.kubectl("get", "kustomization/tasks", "-o", "json").stdout).get(
            "status", {}
        )


def _ready_condition(status):
    return next((each for each in status.get("conditions", ()) if each["type"] == "Ready"), {})


@pytest.fixture
def flux(space, tmp_path):
    folder = built("flux")
    run("kubectl", "apply", "--server-side", "-f", folder / "crds")
    run("kubectl", "wait", "--for=condition=Established", "-f", folder / "crds")
    options = (
        "--watch-all-namespaces=false",
        "--metrics-addr=0",
        "--health-addr=0",
        "--requeue-dependency=1s",
    )
    env = os.environ | {"KUBECONFIG": str(KUBECONFIG), "RUNTIME_NAMESPACE": space.name}
    with (
        ThreadingHTTPServer(
            ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
        ) as server,
        subprocess.Popen([folder / "kustomize-controller", *options], env=env) as controller,
    ):
        threading.Thread(target=server.serve_forever).start()
        try:
            yield Flux(space, tmp_path, f"http://127.0.0.1:{server.server_port}")
        finally:
            controller.kill()
            server.shutdown()
    # Their finalizers would keep the namespace from being deleted.
    no_finalizers = '{"metadata": {"finalizers": null}}'
    space.kubectl("patch", "kustomization", "tasks", "task-types", "--type=merge", "-p", no_finalizers)


def task(name, **spec):
    return manifest("Task", name, {"taskType": "work", **spec})


YEARLY = task("yearly", schedule={"cron": "@yearly"})


def test_a_folder_is_ready_when_its_one_shots_have_succeeded_and_they_run_once(space, flux):
    flux.commit(task("task", params={"version": 1}), YEARLY, shell_type("work", GATE))
    until(lambda: space.get("tasks", "task"), "Flux to apply the Task")
    space.works()
    assert flux.ready()["status"] == "Unknown"
    space.release()
    assert flux.outcome()["status"] == "True"

    done = space.get("tasks", "task")
    assert done["status"]["phase"] == "Succeeded"
    assert flux.reconcile()["status"] == "True"
    space.settle()
    assert space.get("tasks", "task") == done

    # On the old type the second run would never end.
    flux.commit(task("task", params={"version": 2}), YEARLY, shell_type("work", reporting(result="new type")))
    assert flux.outcome()["status"] == "True"
    again = space.status()
    assert (again["phase"], again["result"], len(again["history"])) == ("Succeeded", "new type", 2)


def test_a_folder_fails_as_soon_as_a_one_shot_does(flux):
    flux.commit(shell_type("work", "exit 1", maxAttempts=1), task("task"))
    ready = flux.outcome()
    assert (ready["status"], ready["reason"]) == ("False", "HealthCheckFailed")
    assert "/task status: 'Failed'" in ready["message"]


def test_drift_is_undone_unless_it_is_made_with_fluxs_field_manager_and_tasks_are_pruned(space, flux):
    flux.commit(shell_type("work", "true"), YEARLY, task("other", schedule={"cron": "@yearly"}))
    assert flux.outcome()["status"] == "True"
    patch = ("--type=merge", "-p", '{"spec": {"priority": "High"}}')
    space.kubectl("patch", "ttask/yearly", *patch)
    space.kubectl("patch", "ttask/other", *patch, "--field-manager=flux-client-side-apply")
    flux.reconcile()
    assert [space.get("tasks", name)["spec"].get("priority") for name in ("yearly", "other")] == [
        None,
        "High",
    ]

    flux.commit(shell_type("work", "true"), YEARLY)
    assert flux.outcome()["status"] == "True"
    assert list(space.statuses()) == ["yearly"]
