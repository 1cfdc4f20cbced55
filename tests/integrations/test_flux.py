"""Tests the Kustomizations in deploy/flux with Flux's kustomize-controller, run as a local process.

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
from tests.cluster.harness.namespace import BLOCKING_SCRIPT, from_now, manifest, result_script, shell_type
from tests.cluster.harness.waiting import until
from tests.integrations.programs import programs_folder


class Flux:
    def __init__(self, namespace, folder, url):
        self._namespace, self._folder, self._url = namespace, folder, url
        self._revision = None
        _, types, tasks = yaml.safe_load_all((ROOT / "deploy/flux/sync.yaml").read_text())
        for body in (types, tasks):
            body["metadata"]["namespace"] = body["spec"]["targetNamespace"] = namespace.name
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
        namespace.apply(repository, types, tasks)

    def commit(self, *manifests):
        commit = hashlib.sha1(yaml.safe_dump_all(manifests).encode()).hexdigest()
        archive, self._revision = self._folder / f"{commit}.tar.gz", f"main@sha1:{commit}"
        with tarfile.open(archive, "w:gz") as tar:
            for kind, path in self._paths.items():
                file = self._folder / f"{kind}.yaml"
                file.write_text(yaml.safe_dump_all(body for body in manifests if body["kind"] == kind))
                tar.add(file, f"{path}/{file.name}")
        artifact = {
            "path": archive.name,
            "url": f"{self._url}/{archive.name}",
            "revision": self._revision,
            "digest": f"sha256:{hashlib.sha256(archive.read_bytes()).hexdigest()}",
            "lastUpdateTime": from_now(0),
        }
        patch = yaml.safe_dump({"status": {"artifact": artifact}})
        self._namespace.kubectl(
            "patch", "gitrepository", self._repository, "--subresource=status", "--type=merge", "-p", patch
        )

    def reconcile(self):
        """Requests a reconciliation as `flux reconcile` does, and returns its outcome."""
        request = str(time.time_ns())
        annotation = f"reconcile.fluxcd.io/requestedAt={request}"
        self._namespace.kubectl("annotate", "--overwrite", "kustomization/tasks", annotation)
        until(lambda: self._status().get("lastHandledReconcileAt") == request, "Flux to reconcile")
        return self.outcome()

    def ready(self):
        return _ready_condition(self._status())

    def outcome(self):
        """Waits until the last commit has succeeded or failed, and returns the Ready condition."""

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
        return yaml.safe_load(self._namespace.kubectl("get", "kustomization/tasks", "-o", "json").stdout).get(
            "status", {}
        )


def _ready_condition(status):
    return next((body for body in status.get("conditions", ()) if body["type"] == "Ready"), {})


@pytest.fixture
def flux(namespace, tmp_path):
    folder = programs_folder("flux")
    run("kubectl", "apply", "--server-side", "-f", folder / "crds")
    run("kubectl", "wait", "--for=condition=Established", "-f", folder / "crds")
    options = (
        "--watch-all-namespaces=false",
        "--metrics-addr=0",
        "--health-addr=0",
        "--requeue-dependency=1s",
    )
    env = os.environ | {"KUBECONFIG": str(KUBECONFIG), "RUNTIME_NAMESPACE": namespace.name}
    with (
        ThreadingHTTPServer(
            ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
        ) as server,
        subprocess.Popen([folder / "kustomize-controller", *options], env=env) as controller,
    ):
        threading.Thread(target=server.serve_forever).start()
        try:
            yield Flux(namespace, tmp_path, f"http://127.0.0.1:{server.server_port}")
        finally:
            controller.kill()
            server.shutdown()
    # Their finalizers would keep the namespace from being deleted.
    no_finalizers = '{"metadata": {"finalizers": null}}'
    namespace.kubectl("patch", "kustomization", "tasks", "task-types", "--type=merge", "-p", no_finalizers)


def task(name, **spec):
    return manifest("Task", name, {"taskType": "work", **spec})


YEARLY = task("yearly", schedule={"cron": "@yearly"})


def test_a_kustomization_is_ready_when_its_one_shot_tasks_have_succeeded_once(namespace, flux):
    flux.commit(task("task", params={"version": 1}), YEARLY, shell_type("work", BLOCKING_SCRIPT))
    until(lambda: namespace.get("tasks", "task"), "Flux to apply the Task")
    namespace.wait_until_working()
    assert flux.ready()["status"] == "Unknown"
    namespace.unblock()
    assert flux.outcome()["status"] == "True"

    done = namespace.get("tasks", "task")
    assert done["status"]["phase"] == "Succeeded"
    assert flux.reconcile()["status"] == "True"
    namespace.wait_for_operator()
    assert namespace.get("tasks", "task") == done

    # If Flux applied the Task before the new type, the second run would never end.
    flux.commit(
        task("task", params={"version": 2}), YEARLY, shell_type("work", result_script(result="new type"))
    )
    assert flux.outcome()["status"] == "True"
    again = namespace.status()
    assert (again["phase"], again["result"], len(again["history"])) == ("Succeeded", "new type", 2)


def test_a_kustomization_fails_as_soon_as_a_one_shot_task_does(flux):
    flux.commit(shell_type("work", "exit 1", maxAttempts=1), task("task"))
    ready = flux.outcome()
    assert (ready["status"], ready["reason"]) == ("False", "HealthCheckFailed")
    assert "/task status: 'Failed'" in ready["message"]


def test_drift_is_undone_unless_it_is_made_with_fluxs_field_manager_and_tasks_are_pruned(namespace, flux):
    flux.commit(shell_type("work", "true"), YEARLY, task("other", schedule={"cron": "@yearly"}))
    assert flux.outcome()["status"] == "True"
    patch = ("--type=merge", "-p", '{"spec": {"priority": "High"}}')
    namespace.kubectl("patch", "ttask/yearly", *patch)
    namespace.kubectl("patch", "ttask/other", *patch, "--field-manager=flux-client-side-apply")
    flux.reconcile()
    assert [namespace.get("tasks", name)["spec"].get("priority") for name in ("yearly", "other")] == [
        None,
        "High",
    ]

    flux.commit(shell_type("work", "true"), YEARLY)
    assert flux.outcome()["status"] == "True"
    assert list(namespace.statuses()) == ["yearly"]
