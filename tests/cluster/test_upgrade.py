"""Tests an upgrade from the last release, which is built from git history, to the working tree."""

import json
from collections import Counter

import pytest
from pydantic import BaseModel

from tests import last_release
from tests.cluster.harness.cluster import OPERATOR_NAMESPACE, run
from tests.cluster.harness.namespace import from_now, manifest
from tests.cluster.harness.release import VALUES, deploy, operator_pods
from tests.cluster.harness.waiting import until
from tests.cluster.harness.work_log import WorkLog
from treadle.api.task import Task
from treadle.api.task_type import TaskType

OLD_IMAGE = "treadle:last-release"
WAITS_FOR_UPGRADE = {"waitFrom": 0}
ITEMS = 12

FIRST_STAGE = {"name": "first", "taskType": "pooled", "params": {"value": 41}}
LAST_STAGE = {"name": "last", "taskType": "pooled", "paramsFrom": {"value": "stages.first + 1"}}

# Each Task's spec, and the reason that it has when the upgrade begins.
TASKS = {
    "succeeded": ({"task_type": "pooled", "params": {"value": {"list": [1, 2.5, "three"]}}}, "Completed"),
    "failed": ({"task_type": "pooled", "params": {"failures": 1}, "maxAttempts": 1}, "Error"),
    "retrying": ({"task_type": "pooled", "params": {"failures": 1}}, "Retrying"),
    "scheduled": ({"task_type": "pooled", "runAt": from_now(86400)}, "WaitingForRunAt"),
    "suspended": ({"task_type": "pooled", "suspend": True}, "Suspended"),
    "job": ({"task_type": "job", "params": WAITS_FOR_UPGRADE | {"value": "job"}}, "Working"),
    "queued": ({"task_type": "job"}, "WaitingForCapacity"),
    "pooled": ({"task_type": "pooled", "params": WAITS_FOR_UPGRADE | {"value": "pooled"}}, "Working"),
    "external": ({"task_type": "external", "params": WAITS_FOR_UPGRADE | {"value": "external"}}, "Working"),
    "dependent": (
        {"task_type": "pooled", "dependsOn": [{"name": "succeeded"}, {"name": "job"}]},
        "WaitingForDependencies",
    ),
    "in-a-stage": (
        {
            "task_type": None,
            "stages": [
                FIRST_STAGE,
                {"name": "middle", "taskType": "pooled", "params": WAITS_FOR_UPGRADE},
                LAST_STAGE,
            ],
        },
        "Working",
    ),
    "between-stages": (
        {"task_type": None, "stages": [FIRST_STAGE, {"name": "ask", "waitForMessage": {}}, LAST_STAGE]},
        "WaitingForMessage",
    ),
    "items": (
        {"task_type": "single", "params": {"waitFrom": ITEMS // 2}, "forEach": {"count": ITEMS}},
        "Working",
    ),
    "hourly": ({"task_type": "pooled", "schedule": {"interval": "1h"}}, "WaitingForSlot"),
}


@pytest.mark.usefixtures("api")
def test_the_image_of_the_last_release_builds():
    """`make test` runs this in a second process, so the upgrade test does not have to wait for the build."""
    last_release.source_or_skip()
    run("hack/image", "last-release")


@pytest.mark.usefixtures("exclusive_cluster")
def test_objects_stored_by_the_last_release_are_intact_and_their_work_continues(namespace):
    install_the_last_release(namespace.api)
    work_log = WorkLog(namespace)
    start_work(namespace, work_log)
    before = stored_objects(namespace)

    deploy(namespace.api, 2, "--values", VALUES)
    assert images_of_the_operator(namespace.api) == {"treadle:dev"}
    replicas = tuple(pod["metadata"]["name"] for pod in operator_pods(namespace.api))
    for name in ("job", "pooled", "in-a-stage", "items"):
        namespace.wait_for_claim_owner(lambda owner: owner.startswith(replicas), name)
    namespace.wait_for_operator()

    after = stored_objects(namespace)
    assert [problem for body in before.values() for problem in unreadable_parts(body)] == []
    for name in (*TASKS, "client-before"):
        assert list(lost_values(before["Task", name], after["Task", name], name)) == []

    runs_before = namespace.status("frequent")["state"]["runs"]
    work_log.touch("upgraded")
    for name in ("retrying", "scheduled", "hourly"):
        namespace.annotate("treadle.dev/run-now", "1", name)
    namespace.edit_task("suspended", suspend=False)
    namespace.annotate("message.treadle.dev/ask", "true", "between-stages")

    results = {
        name: namespace.wait_for_success(name).get("result")
        for name in TASKS
        if name not in ("failed", "hourly")
    }
    assert [results[name] for name in ("job", "pooled", "external")] == ["job", "pooled", "external"]
    assert (results["in-a-stage"], results["between-stages"]) == (42, 42)
    assert namespace.status("items")["items"]["succeeded"] == ITEMS
    namespace.wait_for_status("hourly", state={"runs": 2})
    namespace.wait_for_status("frequent", lambda status: status["state"]["runs"] > runs_before + 1)
    seen_by_the_old_client = wait_for_output(namespace, "client")
    assert seen_by_the_old_client["results"] == ["before", "after"]
    assert {name: seen_by_the_old_client["faults"][name] for name in TASKS} == dict.fromkeys(TASKS)
    assert namespace.get("pods", "external-worker")["status"]["phase"] == "Running"
    assert_nothing_ran_twice(namespace, work_log)


def install_the_last_release(api):
    chart = last_release.source_or_skip() / "charts/treadle"
    run("hack/image", "last-release")
    options = (
        "--install",
        "--create-namespace",
        "--reset-values",
        "--values",
        VALUES,
        "--set",
        "image.tag=last-release",
        "--wait",
        "--timeout=2m",
    )
    run("helm", "upgrade", "treadle", chart, "-n", OPERATOR_NAMESPACE, *options)
    until(lambda: images_of_the_operator(api) == {OLD_IMAGE}, "the working tree's replicas to be replaced")


def images_of_the_operator(api):
    return {pod["spec"]["containers"][0]["image"] for pod in operator_pods(api)}


def start_work(namespace, work_log):
    # With Close, an attempt that the upgrade loses fails its Task, so a restart cannot hide the loss.
    common = {"handler": "upgrade:work", "onWorkerLoss": "Close"}
    in_a_pod = {"image": OLD_IMAGE, "podTemplate": {"spec": work_log.pod_spec()}}
    for name, spec in {
        "job": in_a_pod | {"maxConcurrency": 1},
        "pooled": in_a_pod
        | {"runner": "Pool", "pool": {"maxWorkers": 1}, "rateLimit": {"runs": 999, "per": "1m"}},
        "single": {"runner": "Pool", "pool": {"sharedWith": "pooled"}, "maxConcurrency": 1},
        "external": {"runner": "External"},
    }.items():
        namespace.create("tasktypes", manifest("TaskType", name, common | spec))

    for role in ("treadle-edit", "treadle-external-worker"):
        namespace.kubectl(
            "create", "rolebinding", role, "--clusterrole", role, f"--serviceaccount={namespace.name}:default"
        )
    for name, command in {
        "external-worker": ["treadle", "worker", "external"],
        "client": ["python", "-c", "import upgrade; upgrade.use_the_client()"],
    }.items():
        spec = work_log.pod_spec(image=OLD_IMAGE, command=command) | {"restartPolicy": "Never"}
        namespace.create("pods", {"metadata": {"name": name}, "spec": spec})

    namespace.submit("frequent", task_type="pooled", schedule={"interval": "1s"})
    for name, (spec, _) in TASKS.items():
        namespace.submit(name, **spec)
        if name == "job":
            # The type's maxConcurrency is 1, and this Task must start before the Task "queued" does.
            namespace.wait_for_status(name, phase="Running")
    for name, (_, reason) in TASKS.items():
        until(
            lambda name=name, reason=reason: namespace.status(name)["reason"] == reason,
            lambda name=name: namespace.status(name),
        )
    until(lambda: namespace.get("tasks", "client-before"), "the old client's Task")
    for name in ("pooled", "in-a-stage", "client-before"):
        namespace.wait_for_status(name, lambda status: "progress" in status)
    namespace.wait_for_status("items", lambda status: status.get("items", {}).get("succeeded", 0) > 0)
    namespace.wait_for_status("hourly", reason="WaitingForSlot", state={"runs": 1})
    namespace.wait_for_status("frequent", lambda status: "state" in status)


def stored_objects(namespace):
    bodies = namespace.api.items("tasks", namespace.name) + namespace.api.items("tasktypes", namespace.name)
    return {(body["kind"], body["metadata"]["name"]): body for body in bodies}


def unreadable_parts(body):
    """Yields the parts of a stored object that the working tree's models reject or do not recognise."""
    read = {"Task": Task, "TaskType": TaskType}[body["kind"]].read(body)
    name = f"{body['kind']} {body['metadata']['name']}"
    if read.fault:
        yield f"{name}: {read.fault}"
    yield from unknown_fields(read.status, f"{name}: status")


def unknown_fields(value, where):
    if isinstance(value, BaseModel):
        yield from (f"{where}.{field} is unknown" for field in value.model_extra or ())
        value = dict(value)
    if isinstance(value, dict | tuple):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from unknown_fields(inner, f"{where}.{key}")


def lost_values(before, after, where):
    """Yields the values that changed. Messages, the owner, and the progress of running work may change."""
    may_change = ("metadata", "message", "owner", "epoch")
    if where == "external.status.claim":
        # Its worker extends the claim.
        may_change += ("deadline",)
    if where == "items.status":
        may_change += ("items", "progress", "progressAt")
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before.keys() - may_change:
            yield from lost_values(before[key], after.get(key), f"{where}.{key}")
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for position, pair in enumerate(zip(before, after, strict=True)):
            yield from lost_values(*pair, f"{where}.{position}")
    elif before != after:
        yield f"{where} was {before!r} and is {after!r}"


def wait_for_output(namespace, pod):
    until(lambda: namespace.get("pods", pod)["status"]["phase"] != "Running", f"pod {pod} to end")
    log = namespace.kubectl("logs", pod).stdout
    assert namespace.get("pods", pod)["status"]["phase"] == "Succeeded", log
    return json.loads(log)


def assert_nothing_ran_twice(namespace, work_log):
    starts = [tuple(json.loads(line)) for line in work_log.read().splitlines()]
    # If a recurring Task repeated a run or lost its state, it would log the same run number twice.
    assert [start for start, times in Counter(starts).items() if times > 1] == []
    expected = dict.fromkeys((*TASKS, "client-before", "client-after"), 1)
    expected |= {"retrying": 2, "hourly": 2, "in-a-stage": 3, "between-stages": 2, "items": ITEMS}
    assert Counter(name for name, *_ in starts if name != "frequent") == expected
    assert {run["outcome"] for run in namespace.status("frequent")["history"]} == {"Succeeded"}
