"""Workers: how they come and go, and what becomes of their attempts."""

import pytest

from tests.cluster.harness.cluster import run
from tests.cluster.harness.namespace import manifest, parse_time, peak_concurrency
from tests.cluster.harness.waiting import until
from tests.cluster.harness.workers import create_handler_type, unblock_handler, worker_pods


def worker_of(namespace, name="task"):
    return namespace.wait_until_working(name)["claim"]["worker"]


def signal(namespace, worker, name):
    status = namespace.get("pods", worker)["status"]["containerStatuses"][0]
    run("hack/cluster", "signal", name, status["containerID"])


def ready_condition(namespace, name="work", *, truth):
    def ready(status):
        return next(
            (c for c in status.get("conditions", ()) if (c["type"], c["status"]) == ("Ready", truth)), None
        )

    return ready(namespace.wait_for_status(name, ready, plural="tasktypes"))


def test_a_pool_grows_with_its_backlog_to_its_limit_and_shrinks_to_zero(namespace):
    create_handler_type(namespace, "gated", pool={"capacity": 2, "maxWorkers": 2, "idleTimeout": "1s"})
    namespace.wait_for_status("work", plural="tasktypes", workers={"ready": 0, "starting": 0, "draining": 0})
    assert not worker_pods(namespace)
    for name in ("a", "b", "c"):
        namespace.submit(name)
    assert worker_of(namespace, "a") != worker_of(namespace, "b")
    status = namespace.wait_for_status("work", plural="tasktypes", tasks={"Running": 2, "Pending": 1})
    assert (status["workers"]["ready"], status["waiting"]["reason"]) == (2, "WaitingForWorker")
    sizes = [pod["spec"]["containers"][0]["resources"]["requests"] for pod in worker_pods(namespace)]
    assert sizes == [{"cpu": "50m", "memory": "128Mi"}] * 2

    for name in ("a", "c"):
        unblock_handler(namespace, name)
        namespace.wait_for_success(name)
    until(
        lambda: [pod["metadata"]["name"] for pod in worker_pods(namespace)] == [worker_of(namespace, "b")],
        "one worker",
    )
    unblock_handler(namespace, "b")
    assert "lostWorkers" not in namespace.wait_for_success("b")
    until(lambda: not worker_pods(namespace), "no workers")


def test_a_command_sees_what_it_would_in_a_job(namespace):
    script = """
        printf '{"result": ["%s", "%s", "%s"]}' "$1" "$TREADLE_PARAM_WORD" "$TREADLE_POOL_SECRET" \\
            >$TREADLE_RESULT_FILE
        exit $TREADLE_PARAM_CODE
    """
    spec = {
        "runner": "Pool",
        "image": "treadle:dev",
        "pool": {"capacity": 2, "minWorkers": 1},
        "maxAttempts": 1,
    }
    namespace.create(
        "tasktypes",
        manifest(
            "TaskType",
            "work",
            spec | {"command": ["sh", "-c", script, "sh"], "args": ["$(TREADLE_PARAM_WORD)"]},
        ),
    )
    namespace.wait_for_status(
        "work", lambda status: status.get("workers", {}).get("ready") == 1, plural="tasktypes"
    )
    namespace.submit(params={"word": "$(HOME) $$", "code": 0})
    namespace.submit("failing", params={"word": "", "code": 3})
    assert namespace.wait_for_success()["result"] == ["$(HOME) $$", "$(HOME) $$", ""]
    assert namespace.wait_for_status("failing", phase="Failed")["exitCode"] == 3
    assert worker_pods(namespace)[0]["spec"]["automountServiceAccountToken"] is False


def test_types_share_a_pool_and_a_broken_guest_harms_only_itself(namespace):
    shared = {"sharedWith": "host"}
    create_handler_type(namespace, "gated", pool=shared, env=[{"name": "VERSION", "value": "guest"}])
    namespace.submit()
    assert (
        "no such TaskType"
        in namespace.wait_for_status(phase="Blocked", reason="InvalidSharedPool")["message"]
    )

    create_handler_type(namespace, "echo", name="host")
    create_handler_type(namespace, "broken:run", name="broken", pool=shared)
    create_handler_type(namespace, "echo", name="stray", pool=shared, queue="elsewhere")
    for name in ("host", "broken", "stray"):
        namespace.submit(name, task_type=name)
    namespace.wait_for_success("host")
    assert namespace.wait_for_status("broken", reason="HandlerImportFailed")["attempts"] == 0
    assert "database driver" in ready_condition(namespace, "broken", truth="False")["message"]
    assert "same queue" in namespace.wait_for_status("stray", phase="Blocked")["message"]
    unblock_handler(namespace)
    assert namespace.wait_for_success()["result"]["version"] == "guest"
    assert len(worker_pods(namespace)) == 1


def test_a_changed_type_drains_its_workers(namespace):
    create_handler_type(namespace, "gated", env=[{"name": "VERSION", "value": "old"}])
    namespace.submit("before")
    old = worker_of(namespace, "before")
    namespace.edit_type(timeout="10m")
    namespace.wait_for_status("work", plural="tasktypes")
    namespace.submit("same-pod")
    assert worker_of(namespace, "same-pod") == old

    namespace.edit_type(env=[{"name": "VERSION", "value": "new"}])
    namespace.wait_for_status("work", plural="tasktypes")
    namespace.submit("after")
    versions = {}
    for name in ("after", "before", "same-pod"):
        unblock_handler(namespace, name)
        versions[name] = namespace.wait_for_success(name)["result"]["version"]
    assert versions == {"after": "new", "before": "old", "same-pod": "old"}
    until(lambda: not namespace.get("pods", old), "the old worker to go")


def test_an_evicted_worker_finishes_what_it_can_and_gives_up_the_rest(namespace):
    create_handler_type(namespace, "gated", maxAttempts=1)
    for name in ("quick", "slow"):
        namespace.submit(name)
    worker = worker_of(namespace, "quick")
    namespace.wait_until_working("slow")
    namespace.evict(namespace.get("pods", worker))
    until(lambda: "Draining" in namespace.kubectl("logs", worker).stdout, "the worker to drain")
    unblock_handler(namespace, "quick")
    assert "lostWorkers" not in namespace.wait_for_success("quick")
    again = namespace.wait_for_status("slow", reason="Working", lostWorkers=1)
    assert (again["attempts"], again["claim"]["worker"] == worker) == (0, False)


@pytest.mark.parametrize("how", ["KILL", "STOP"])
def test_the_attempts_of_a_killed_or_frozen_worker_follow_on_worker_loss(namespace, how):
    create_handler_type(namespace, "gated", maxAttempts=1)
    namespace.submit("restart")
    namespace.submit("close", onWorkerLoss="Close")
    worker = worker_of(namespace, "restart")
    namespace.wait_until_working("close")
    signal(namespace, worker, how)

    assert namespace.wait_for_status("close", phase="Failed", reason="WorkerLost")["attempts"] == 0
    assert namespace.wait_for_status("restart", reason="Working", lostWorkers=1)["claim"]["worker"] != worker
    unblock_handler(namespace, "restart")
    assert namespace.wait_for_success("restart")["attempts"] == 1
    until(lambda: not namespace.get("pods", worker), "the lost worker's pod to go")


def test_a_pool_grows_again_though_its_secret_has_filled_the_quota(namespace):
    namespace.kubectl("create", "quota", "one", "--hard=secrets=1")
    namespace.kubectl("wait", "quota/one", "--for=jsonpath={.status.used.secrets}=0", "--timeout=2m")
    create_handler_type(namespace, "brief", pool={"idleTimeout": "1s"})
    for name in ("first", "second"):
        namespace.submit(name)
        namespace.wait_for_success(name)
        until(lambda: not worker_pods(namespace), "no workers")


BROKEN = {
    "no image": ({"image": "localhost/no-such-image:1"}, "ErrImagePull", "no-such-image"),
    "no package": ({"image": "python:3.11-slim"}, "WorkerCrashed", "No module named 'treadle'"),
    "no import": ({"handler": "broken:run"}, "HandlerImportFailed", "the database driver is missing"),
}


@pytest.mark.parametrize(("spec", "reason", "detail"), BROKEN.values(), ids=BROKEN)
def test_a_broken_pool_says_so_and_tries_one_pod_at_a_time(namespace, spec, reason, detail):
    spec = {"handler": "brief", "pool": {"capacity": 2, "maxWorkers": 4}, "maxAttempts": 1} | spec
    create_handler_type(namespace, spec.pop("handler"), **spec)
    for name in "abcd":
        namespace.submit(name)
    for name in "abcd":
        assert detail in namespace.wait_for_status(name, phase="Blocked", reason=reason)["message"]
    assert ready_condition(namespace, truth="False")["reason"] == reason
    assert len(worker_pods(namespace)) <= 2

    namespace.edit_type(image="treadle:dev", handler="cases:brief", pool={"maxWorkers": 1})
    assert [namespace.wait_for_success(name)["attempts"] for name in "abcd"] == [1] * 4
    ready_condition(namespace, truth="True")


def test_workers_that_their_kubelet_keeps_ending_are_a_crash_loop(namespace):
    create_handler_type(namespace, "brief", pool={"minWorkers": 1})
    namespace.edit_type(podTemplate={"spec": {"activeDeadlineSeconds": 4}})
    assert ready_condition(namespace, truth="False")["reason"] in ("WorkerCrashed", "DeadlineExceeded")


def test_a_refused_worker_shows_on_its_tasks(namespace, new_namespace):
    strict = new_namespace(labels={"pod-security.kubernetes.io/enforce": "restricted"})
    create_handler_type(strict, "echo")
    strict.submit()
    assert (
        "violates PodSecurity" in strict.wait_for_status(phase="Blocked", reason="WorkerRefused")["message"]
    )


def test_a_pooled_task_costs_two_writes_from_outside_the_cluster_too(namespace, replicas):
    create_handler_type(namespace, "brief")
    replica = replicas.start()
    namespace.submit("first")
    namespace.wait_for_success("first")
    assert any(call.path.endswith("/portforward") for call in replica.proxy.calls)

    namespace.submit()
    namespace.wait_for_success()
    namespace.wait_for_operator()
    about_it = [
        call
        for call in replica.proxy.calls
        if "/tasks/task" in call.path or (call.path.endswith("/events") and call.is_write)
    ]
    assert [(call.method, call.path.rpartition("/")[2]) for call in about_it] == [("PUT", "status")] * 2
    assert sum("/tasks/first" in call.path for call in replica.proxy.calls) == 2


def test_a_new_owner_adopts_workers_with_their_attempts_and_unread_outcomes(namespace, replicas):
    create_handler_type(namespace, "gated", onWorkerLoss="Close", maxConcurrency=2)
    owner, other = replicas.start_pair()
    for name in ("ends-meanwhile", "goes-on", "next"):
        namespace.submit(name)
    for name in ("ends-meanwhile", "goes-on"):
        # A claim alone does not show that the worker has it.
        worker = namespace.wait_for_status(name, lambda status: "progress" in status)["claim"]["worker"]
    owner.kill()
    unblock_handler(namespace, "ends-meanwhile")

    namespace.wait_for_success("ends-meanwhile")
    assert (
        namespace.wait_for_status("goes-on", lambda status: status["claim"]["owner"] == other.name)["claim"][
            "worker"
        ]
        == worker
    )
    for name in ("goes-on", "next"):
        unblock_handler(namespace, name)
    assert (
        peak_concurrency(
            [
                namespace.wait_for_success(name)["result"]["span"]
                for name in ("ends-meanwhile", "goes-on", "next")
            ]
        )
        == 2
    )
    assert [pod["metadata"]["name"] for pod in worker_pods(namespace)] == [worker]


def test_a_new_owner_counts_chunks_before_it_admits_other_work(namespace, replicas):
    """Only the workers know of chunks."""
    create_handler_type(namespace, "gated", queue="single", cost=2)
    namespace.create_type(name="job", queue="single")
    owner, other = replicas.start_pair("single")
    namespace.submit("bulk", forEach={"count": 1})
    namespace.wait_until_working("bulk")
    worker = worker_pods(namespace)[0]["metadata"]["name"]
    until(lambda: "begins" in namespace.kubectl("logs", worker).stdout, "the item to begin")
    namespace.submit(task_type="job")
    owner.terminate()
    namespace.wait_for_status("bulk", lambda status: status["claim"]["owner"] == other.name)
    namespace.wait_for_operator()
    assert "startedAt" not in namespace.status()
    namespace.kubectl("exec", worker, "--", "touch", "/tmp/go-bulk")
    namespace.wait_for_success()


def test_a_claim_that_never_reached_its_worker_runs_once_even_under_close(namespace, replicas):
    create_handler_type(namespace, "brief", onWorkerLoss="Close", pool={"minWorkers": 1})
    owner, _ = replicas.start_pair()
    held = owner.proxy.inject(lambda call: call.writes_claim, after=True)
    namespace.submit()
    until(lambda: held.hits, "the claim to be written")
    claimed_at = parse_time(namespace.status()["claim"]["startedAt"])
    owner.kill()
    status = namespace.wait_for_success()
    assert (status["attempts"], "lostWorkers" in status, parse_time(status["startedAt"])) == (
        1,
        False,
        claimed_at,
    )


def test_an_owner_that_is_cut_off_from_a_worker_and_the_api_server_deletes_nothing(namespace, replicas):
    create_handler_type(namespace, "gated", onWorkerLoss="Close")
    proxy = replicas.start().proxy
    namespace.submit()
    worker = namespace.wait_for_status(where=lambda status: "progress" in status)["claim"]["worker"]
    # A request that is held lands later, as one does that was sent into a broken network.
    held = proxy.inject(lambda call: call.path.endswith(f"/pods/{worker}"))
    signal(namespace, worker, "STOP")
    until(lambda: held.hits, "the owner to ask about the worker")
    signal(namespace, worker, "CONT")
    unblock_handler(namespace)
    namespace.wait_for_success()
    held.remove()
    namespace.submit("next")
    assert worker_of(namespace, "next") == worker
    assert not any(call.method == "DELETE" and held.matches(call) for call in proxy.calls)
