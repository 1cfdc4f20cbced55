"""What is in deploy/: Argo CD's health checks on real statuses, and the kustomize base."""

import os

import yaml
from lupa.lua51 import LuaRuntime

from tests.cluster.harness.cluster import OPERATOR_NAMESPACE, ROOT, run
from tests.cluster.harness.namespace import from_now

CHECKS = yaml.safe_load((ROOT / "deploy/argocd/health.yaml").read_text())["data"]


def health(body):
    """As Argo CD runs it: in Lua 5.1, and without the string library."""
    lua = LuaRuntime()
    lua.execute("getmetatable('').__index = nil; string, math, io, os = nil")
    lua.globals().obj = lua.table_from(body, recursive=True)
    verdict = lua.execute(CHECKS[f"resource.customizations.health.treadle.dev_{body['kind']}"])
    assert isinstance(verdict.message, str)
    return verdict.status, verdict.message


def test_argo_cd_judges_tasks(namespace):
    waits = [{"name": "ask", "waitForMessage": {}}]
    fails = [{"name": "nap", "sleep": "1ms", "when": "params.missing"}]
    gives_up = [{"name": "ask", "waitForMessage": {"timeout": "1ms"}}]
    namespace.create_type(runner="External")
    cases = {
        "done": ({"task_type": None, "dependsOn": []}, "Completed", "Healthy"),
        "failed": ({"task_type": None, "stages": fails}, "ExpressionFailed", "Degraded"),
        "after": ({"dependsOn": [{"name": "failed"}]}, "DependencyFailed", "Degraded"),
        "loop": ({"dependsOn": [{"name": "loop"}]}, "DependencyCycle", "Degraded"),
        "early": ({"task_type": "not-yet"}, "TaskTypeNotFound", "Progressing"),
        "blocked": ({"dependsOn": [{"name": "later"}]}, "WaitingForDependencies", "Progressing"),
        "later": ({"runAt": from_now(3600)}, "WaitingForRunAt", "Progressing"),
        "offered": ({}, "Offered", "Progressing"),
        "asking": ({"task_type": None, "stages": waits}, "WaitingForMessage", "Progressing"),
        "held": ({"suspend": True}, "Suspended", "Suspended"),
        "yearly": ({"schedule": {"cron": "@yearly"}}, "WaitingForSlot", "Healthy"),
        "ailing": (
            {"task_type": None, "stages": gives_up, "schedule": {"interval": "1h"}},
            "WaitingForSlot",
            "Degraded",
        ),
    }
    unseen = [namespace.submit(name, **spec) for name, (spec, _, _) in cases.items()]
    assert {health(body)[0] for body in unseen} == {"Progressing"}
    for name, (_, reason, expected) in cases.items():
        namespace.wait_for_status(name, reason=reason)
        # A message can still change, so the health check and the expectation use the same copy.
        body = namespace.get("tasks", name)
        status = body["status"]
        said = f"The last run did not succeed: {status['error']}" if name == "ailing" else status["message"]
        assert (name, *health(body)) == (name, expected, said)
    # The status is still that of the last run.
    assert health(namespace.edit_task("done", params={"again": True}))[0] == "Progressing"


def test_argo_cd_judges_task_types(namespace):
    cases = {
        "fine": ({}, "Valid", "Healthy"),
        "held": ({"suspend": True}, "Suspended", "Suspended"),
        "paused": ({"queue": "paused"}, "Paused", "Suspended"),
        "lonely": ({"runner": "Pool", "pool": {"sharedWith": "nobody"}}, "InvalidSharedPool", "Degraded"),
    }
    for name, (spec, reason, expected) in cases.items():
        assert health(namespace.create_type(name=name, **spec))[0] == "Progressing"
        status = namespace.wait_for_status(
            name, lambda status, reason=reason: status["conditions"][0]["reason"] == reason, "tasktypes"
        )
        assert health(namespace.get("tasktypes", name)) == (expected, status["conditions"][0]["message"])
    assert health(namespace.edit_type("fine", suspend=True))[0] == "Progressing"


def test_an_overlay_of_the_kustomize_base_is_accepted(namespace, tmp_path):
    (tmp_path / "settings.yaml").write_text("queues: {defaultCapacity: 7}\n")
    settings = {
        "name": "treadle",
        "namespace": OPERATOR_NAMESPACE,
        "behavior": "replace",
        "files": ["settings.yaml"],
    }
    overlay = {
        "resources": [os.path.relpath(ROOT / "deploy/kustomize", tmp_path)],
        "images": [{"name": "treadle", "newName": "registry.example.com/treadle"}],
        "configMapGenerator": [settings],
    }
    (tmp_path / "kustomization.yaml").write_text(yaml.safe_dump(overlay))
    built = run("kubectl", "kustomize", tmp_path).stdout
    objects = list(yaml.safe_load_all(built))
    (config,) = (each for each in objects if "settings.yaml" in each.get("data", ()))
    (pod,) = (each["spec"]["template"]["spec"] for each in objects if each["kind"] == "Deployment")
    assert "helm" not in str([each["metadata"] for each in objects]).lower()
    assert pod["containers"][0]["image"].startswith("registry.example.com/treadle:")
    assert {"name": "settings", "configMap": {"name": config["metadata"]["name"]}} in pod["volumes"]

    options = ("--server-side", "--force-conflicts", "--dry-run=server", "-o", "name")
    accepted = run("kubectl", "apply", *options, "-f", "-", stdin=built).stdout.split()
    assert len(accepted) == len(objects)
    assert "customresourcedefinition.apiextensions.k8s.io/tasks.treadle.dev" in accepted
