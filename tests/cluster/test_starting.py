"""Tests Tasks that cannot start: the status shows why, no attempt is used, and a fix lets them run."""

import pytest

from tests.cluster.harness.namespace import BLOCKING_SCRIPT, from_now, manifest, parse_time
from tests.cluster.harness.waiting import until

SCHEMA = {"type": "object", "required": ["count"], "properties": {"count": {"type": "integer"}}}
FAILING_INIT = {"name": "prepare", "image": "busybox:1.35", "command": ["false"]}
BROKEN = {
    "no image": ({"image": "localhost/no-such-image:1"}, "ErrImagePull", "no-such-image"),
    "no node": ({"podTemplate": {"spec": {"nodeSelector": {"disk": "none"}}}}, "Unschedulable", "selector"),
    "no account": (
        {"podTemplate": {"spec": {"serviceAccountName": "ghost"}}},
        "FailedCreate",
        '"ghost" not found',
    ),
    "no secret": (
        {"env": [{"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "ghost", "key": "key"}}}]},
        "CreateContainerConfigError",
        '"ghost" not found',
    ),
    "no volume": (
        {
            "podTemplate": {
                "spec": {
                    "volumes": [{"name": "data", "configMap": {"name": "ghost"}}],
                    "containers": [
                        {"name": "task", "volumeMounts": [{"name": "data", "mountPath": "/data"}]}
                    ],
                }
            }
        },
        "FailedMount",
        '"ghost" not found',
    ),
    "failing init": ({"podTemplate": {"spec": {"initContainers": [FAILING_INIT]}}}, "InitFailed", "prepare"),
    "misspelt field": ({"podTemplate": {"spec": {"nodeSelektor": {}}}}, "JobRefused", "nodeSelektor"),
}


@pytest.mark.parametrize(("spec", "reason", "detail"), BROKEN.values(), ids=BROKEN)
def test_a_broken_type_shows_its_cause_and_a_corrected_one_is_used(namespace, spec, reason, detail):
    namespace.create_type(maxAttempts=1, onWorkerLoss="Close", **spec)
    namespace.submit()
    assert namespace.wait_for_message(detail, reason=reason)["attempts"] == 0
    namespace.edit_type(image="busybox:1.35", podTemplate=None, env=None)
    assert namespace.wait_for_success()["attempts"] == 1


def test_an_attempt_that_cannot_start_ends_at_its_start_timeout(namespace):
    namespace.create_type(
        maxAttempts=1, startTimeout="8s", podTemplate={"spec": {"nodeSelector": {"disk": "none"}}}
    )
    namespace.submit()
    first = namespace.wait_for_status(reason="Unschedulable")["claim"]["job"]
    status = namespace.wait_for_status(phase="Scheduled", reason="StartTimeout", attempts=0)
    assert "did not start within 8s. Unschedulable" in status["message"]
    until(lambda: not namespace.get("jobs", first), "the Job to be removed")


@pytest.mark.parametrize(
    ("counted", "reason"), [("pods", "FailedCreate"), ("count/jobs.batch", "JobRefused")]
)
def test_a_quota_delays_the_task_without_using_an_attempt(namespace, counted, reason):
    namespace.create("resourcequotas", {"metadata": {"name": "none"}, "spec": {"hard": {counted: "0"}}})
    until(lambda: namespace.get("resourcequotas", "none")["status"].get("used"), "the quota to be in force")
    namespace.create_type(maxAttempts=1)
    namespace.submit()
    assert "exceeded quota" in namespace.wait_for_status(reason=reason)["message"]
    namespace.delete("resourcequotas", "none")
    assert namespace.wait_for_success()["attempts"] == 1


def test_a_pod_security_violation_is_reported_on_the_task(namespace, new_namespace):
    restricted = new_namespace(labels={"pod-security.kubernetes.io/enforce": "restricted"})
    restricted.create_type()
    restricted.submit()
    assert "violates PodSecurity" in restricted.wait_for_status(reason="FailedCreate")["message"]


def test_a_type_that_cannot_start_does_not_fill_its_queue(namespace):
    namespace.create_type(name="broken", image="localhost/no-such-image:1", queue="small")
    namespace.create_type(queue="small")
    for i in range(6):
        namespace.submit(f"broken-{i}", task_type="broken")

    def count_stuck():
        return sum(status["reason"] == "ErrImagePull" for status in namespace.statuses().values())

    until(lambda: count_stuck() >= 2, "attempts that cannot start to fill the queue")
    namespace.submit()
    namespace.wait_for_success()
    assert {status["attempts"] for name, status in namespace.statuses().items() if name != "task"} == {0}


def test_a_task_waits_for_its_type(namespace):
    namespace.submit()
    assert (
        "no TaskType work" in namespace.wait_for_status(phase="Blocked", reason="TaskTypeNotFound")["message"]
    )
    namespace.create_type(queue="elsewhere")
    namespace.wait_for_success()


def test_a_task_never_starts_before_run_at(namespace):
    at = from_now(5)
    namespace.create_type()
    namespace.submit("moved", runAt=from_now(3600))
    namespace.submit(runAt=at)
    assert parse_time(namespace.wait_for_status("moved", phase="Scheduled")["runAt"]) > parse_time(at)
    assert parse_time(namespace.wait_for_success()["startedAt"]) >= parse_time(at)
    namespace.edit_task("moved", runAt="2020-01-01T09:00:00+09:00")
    namespace.wait_for_success("moved")


@pytest.mark.parametrize(
    ("bad", "reason", "expected_message"),
    [
        (
            {"params": {"count": "three"}},
            "InvalidParams",
            'spec.params.count: "three" is not of type "integer"',
        ),
        ({"params": {"count": 1, "text": "x" * 70_000}}, "InvalidSpec", "over the limit of 64 KiB"),
        (
            {"params": {"count": 1}, "timeout": "2h"},
            "AboveCeiling",
            "spec.timeout is above the administrator's ceiling of 1h",
        ),
        ({"params": {"count": 1}, "timeout": "99999d"}, "InvalidSpec", "spec.timeout: must be at most 3650d"),
    ],
    ids=["schema", "size", "ceiling", "range"],
)
@pytest.mark.unchecked
def test_a_bad_task_is_blocked_until_it_is_corrected(namespace, bad, reason, expected_message):
    namespace.create_type(paramsSchema=SCHEMA)
    namespace.submit(**bad)
    assert expected_message in namespace.wait_for_status(phase="Blocked", reason=reason)["message"]
    namespace.edit_task(params={"count": 3, "text": None}, timeout=None)
    namespace.wait_for_success()


@pytest.mark.unchecked
def test_an_invalid_schema_is_reported_on_the_type_and_its_tasks(namespace):
    namespace.create_type(paramsSchema={"type": "text"})
    namespace.submit()
    assert (
        "spec.paramsSchema.type"
        in namespace.wait_for_status(phase="Blocked", reason="InvalidTaskType")["message"]
    )
    conditions = namespace.wait_for_type()["conditions"]
    assert {c["type"]: c["status"] for c in conditions} == {"Ready": "False", "Stalled": "True"}
    namespace.edit_type(paramsSchema={"type": "object"})
    namespace.wait_for_success()
    namespace.kubectl("wait", "--for=condition=Ready", "ttype/work")


def test_a_suspended_type_lets_running_work_end_and_starts_no_more(namespace):
    namespace.create_type(BLOCKING_SCRIPT)
    namespace.submit("running")
    namespace.wait_until_working("running")
    namespace.edit_type(suspend=True)
    namespace.wait_for_type()
    namespace.submit()
    namespace.wait_for_status(phase="Suspended", reason="TaskTypeSuspended")
    namespace.unblock("running")
    namespace.wait_for_success("running")
    namespace.edit_type(suspend=False)
    namespace.wait_until_working()


def test_a_task_restored_without_its_status_is_suspended_until_resumed(namespace):
    namespace.create_type()
    restored = {"labels": {"velero.io/restore-name": "nightly"}, "annotations": {"treadle.dev/resume": "old"}}
    namespace.create("tasks", manifest("Task", "task", {"taskType": "work"}, **restored))
    assert "treadle.dev/resume" in namespace.wait_for_status(phase="Suspended", reason="Restored")["message"]
    namespace.wait_for_operator()
    assert not namespace.children("jobs")
    namespace.annotate("treadle.dev/resume", "new")
    assert namespace.wait_for_success()["lastResume"] == "new"
