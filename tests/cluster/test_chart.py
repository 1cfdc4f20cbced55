"""The Helm chart, and charts of Tasks."""

import shutil

import pytest
import yaml

from tests.cluster.harness.cluster import CHART, SYSTEM, path, run
from tests.cluster.harness.release import VALUES, deploy, operator_pods
from tests.cluster.harness.space import GATE, manifest, shell_type
from tests.cluster.harness.waiting import until
from tests.cluster.harness.workers import define_handler, open_gate

RESTRICTED = {"pod-security.kubernetes.io/enforce": "restricted"}


def may(account, verb, resource, namespace):
    resource, _, subresource = resource.partition("/")
    question = ("auth", "can-i", verb, resource, f"--subresource={subresource}", "-n", namespace)
    return run("kubectl", *question, f"--as=system:serviceaccount:{account}", check=False).stdout.startswith(
        "yes"
    )


def test_the_operator_may_do_only_what_it_needs(space):
    account = f"{SYSTEM}:treadle"
    assert may(account, "update", "tasks.treadle.dev/status", space.name)
    forbidden = [
        ("update", "tasks.treadle.dev"),
        ("patch", "tasks.treadle.dev"),
        ("create", "tasktypes.treadle.dev"),
        ("get", "secrets"),
        ("create", "pods/exec"),
        ("patch", "leases"),
        ("list", "namespaces"),
        ("list", "customresourcedefinitions"),
    ]
    assert [right for right in forbidden if may(account, *right, space.name)] == []


def test_a_disruption_budget_covers_the_replicas(space):
    where = f"/apis/policy/v1/namespaces/{SYSTEM}/poddisruptionbudgets/treadle"
    status = until(
        lambda: (s := space.api.find(where)["status"])["currentHealthy"] == 2 and s, "two healthy pods"
    )
    assert status["disruptionsAllowed"] == 1


@pytest.mark.parametrize(("script", "phase"), [("sleep 2", "Succeeded"), ("exit 1", "Failed")])
def test_helm_waits_for_a_chart_of_tasks(space, tmp_path, script, phase):
    (tmp_path / "templates").mkdir()
    (tmp_path / "Chart.yaml").write_text("{apiVersion: v2, name: migration, version: 1.0.0}")
    manifests = shell_type("work", script, maxAttempts=1), manifest("Task", "task", {"taskType": "work"})
    (tmp_path / "templates/all.yaml").write_text(yaml.safe_dump_all(manifests))
    helm = run(
        "helm", "install", "migration", tmp_path, "-n", space.name, "--wait", "--timeout=90s", check=False
    )
    assert space.status()["phase"] == phase
    assert (helm.returncode == 0) == (phase == "Succeeded")
    assert "deadline exceeded" not in helm.stderr
    waited = space.kubectl("wait", "--for=condition=Succeeded", "ttask/task", "--timeout=1s", check=False)
    assert (waited.returncode == 0) == (phase == "Succeeded")


def test_work_goes_on_through_an_upgrade_an_uninstall_and_an_api_restart(alone, new_space, tmp_path):
    space, api = alone, alone.api
    space.define()
    space.define(GATE, name="gate")
    space.submit("done")
    space.submit(of="gate")
    define_handler(space, "gated", name="pooled", onWorkerLoss="Close")
    space.submit("pooled", of="pooled")
    space.works("pooled")
    done, job = space.succeeds("done"), space.works()["claim"]["job"]

    newer = shutil.copytree(CHART, tmp_path / "chart")
    crd = newer / "templates/crd-tasks.yaml"
    field = "\n" + " " * 14
    crd.write_text(
        crd.read_text().replace(f"{field}params:", f"{field}novelty: {{type: string}}{field}params:")
    )
    before = {pod["metadata"]["name"] for pod in operator_pods(api)}
    run(
        "helm",
        "upgrade",
        "treadle",
        newer,
        "-n",
        SYSTEM,
        "--reuse-values",
        "--set",
        "maxLostWorkers=5",
        "--wait",
    )
    novel = manifest("Task", "novel", {"taskType": "work", "novelty": "yes"})
    # The replicas are no newer, and their webhook would refuse it.
    unchecked = new_space(labels={"unchecked": "yes"})
    until(
        lambda: unchecked.apply(novel, flags=["--dry-run=server"], check=False).returncode == 0,
        "the new field",
    )
    space.reaches(where=lambda status: status["claim"]["owner"] not in before)

    run("helm", "uninstall", "treadle", "-n", SYSTEM, "--wait")
    until(lambda: not operator_pods(api), "the operator to go")
    assert space.status("done") == done
    deploy(api, 2, "--values", VALUES)

    run("hack/cluster", "restart", "apiserver")
    until(
        lambda: run("kubectl", "get", "ttask", "-n", space.name, check=False).returncode == 0,
        "the API server",
    )
    space.submit("after")
    space.succeeds("after")
    assert space.works()["claim"]["job"] == job
    space.release()
    assert space.succeeds()["attempts"] == 1
    open_gate(space, "pooled")
    assert space.succeeds("pooled")["attempts"] == 1
    assert space.status("done") == done
    assert space.ran(4)
    assert {pod["status"]["containerStatuses"][0]["restartCount"] for pod in operator_pods(api)} == {0}


def test_two_installations_serve_their_own_namespaces(alone, new_space):
    first, second, neither, home = (
        alone,
        new_space(labels=RESTRICTED),
        new_space(),
        new_space(labels=RESTRICTED),
    )
    deploy(first.api, 2, "--set", f"namespaces={{{first.name}}}")
    values = (
        f"crds.install=false,namespaces={{{second.name}}},replicaCount=1,image.tag=dev,defaults.maxAttempts=1"
    )
    run("helm", "install", "other", CHART, "-n", home.name, "--set", values, "--wait", "--timeout=90s")

    for space in (neither, first):
        space.define()
        space.submit()
    first.succeeds()
    assert "its result came back" in run("helm", "test", "other", "-n", home.name, "--logs").stdout
    assert neither.status()["observedGeneration"] == -1
    assert not may(f"{SYSTEM}:treadle", "list", "pods", neither.name)

    run("helm", "uninstall", "other", "-n", home.name, "--wait")
    assert first.api.find(path("tasks", first.name, "task"))
