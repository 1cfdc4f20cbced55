"""Workers: how they come and go, and what becomes of their attempts."""

import pytest

from tests.cluster.harness.cluster import run
from tests.cluster.harness.space import manifest, most_at_once, when
from tests.cluster.harness.waiting import until
from tests.cluster.harness.workers import define_handler, open_gate, workers_of


def worker_of(space, name="task"):
    return space.works(name)["claim"]["worker"]


def signal(space, worker, name):
    status = space.get("pods", worker)["status"]["containerStatuses"][0]
    run("hack/cluster", "signal", name, status["containerID"])


def ready_condition(space, name="work", *, truth):
    def ready(status):
        return next(
            (c for c in status.get("conditions", ()) if (c["type"], c["status"]) == ("Ready", truth)), None
        )

    return ready(space.reaches(name, ready, plural="tasktypes"))


def test_a_pool_grows_with_its_backlog_to_its_limit_and_shrinks_to_zero(space):
    define_handler(space, "gated", pool={"capacity": 2, "maxWorkers": 2, "idleTimeout": "1s"})
    space.reaches("work", plural="tasktypes", workers={"ready": 0, "starting": 0, "draining": 0})
    assert not workers_of(space)
    for name in ("a", "b", "c"):
        space.submit(name)
    assert worker_of(space, "a") != worker_of(space, "b")
    status = space.reaches("work", plural="tasktypes", tasks={"Running": 2, "Pending": 1})
    assert (status["workers"]["ready"], status["waiting"]["reason"]) == (2, "WaitingForWorker")
    sizes = [pod["spec"]["containers"][0]["resources"]["requests"] for pod in workers_of(space)]
    assert sizes == [{"cpu": "50m", "memory": "128Mi"}] * 2

    for name in ("a", "c"):
        open_gate(space, name)
        space.succeeds(name)
    until(
        lambda: [pod["metadata"]["name"] for pod in workers_of(space)] == [worker_of(space, "b")],
        "one worker",
    )
    open_gate(space, "b")
    assert "lostWorkers" not in space.succeeds("b")
    until(lambda: not workers_of(space), "no workers")


def test_a_command_sees_what_it_would_in_a_job(space):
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
    space.create(
        "tasktypes",
        manifest(
            "TaskType",
            "work",
            spec | {"command": ["sh", "-c", script, "sh"], "args": ["$(TREADLE_PARAM_WORD)"]},
        ),
    )
    space.reaches("work", lambda status: status.get("workers", {}).get("ready") == 1, plural="tasktypes")
    space.submit(params={"word": "$(HOME) $$", "code": 0})
    space.submit("failing", params={"word": "", "code": 3})
    assert space.succeeds()["result"] == ["$(HOME) $$", "$(HOME) $$", ""]
    assert space.reaches("failing", phase="Failed")["exitCode"] == 3
    assert workers_of(space)[0]["spec"]["automountServiceAccountToken"] is False


def test_types_share_a_pool_and_a_broken_guest_harms_only_itself(space):
    shared = {"sharedWith": "host"}
    define_handler(space, "gated", pool=shared, env=[{"name": "VERSION", "value": "guest"}])
    space.submit()
    assert "no such TaskType" in space.reaches(phase="Blocked", reason="InvalidSharedPool")["message"]

    define_handler(space, "echo", name="host")
    define_handler(space, "broken:run", name="broken", pool=shared)
    define_handler(space, "echo", name="stray", pool=shared, queue="elsewhere")
    for name in ("host", "broken", "stray"):
        space.submit(name, of=name)
    space.succeeds("host")
    assert space.reaches("broken", reason="HandlerImportFailed")["attempts"] == 0
    assert "database driver" in ready_condition(space, "broken", truth="False")["message"]
    assert "same queue" in space.reaches("stray", phase="Blocked")["message"]
    open_gate(space)
    assert space.succeeds()["result"]["version"] == "guest"
    assert len(workers_of(space)) == 1


def test_a_changed_type_drains_its_workers(space):
    define_handler(space, "gated", env=[{"name": "VERSION", "value": "old"}])
    space.submit("before")
    old = worker_of(space, "before")
    space.edit_type(timeout="10m")
    space.reaches("work", plural="tasktypes")
    space.submit("same-pod")
    assert worker_of(space, "same-pod") == old

    space.edit_type(env=[{"name": "VERSION", "value": "new"}])
    space.reaches("work", plural="tasktypes")
    space.submit("after")
    versions = {}
    for name in ("after", "before", "same-pod"):
        open_gate(space, name)
        versions[name] = space.succeeds(name)["result"]["version"]
    assert versions == {"after": "new", "before": "old", "same-pod": "old"}
    until(lambda: not space.get("pods", old), "the old worker to go")


def test_an_evicted_worker_finishes_what_it_can_and_gives_up_the_rest(space):
    define_handler(space, "gated", maxAttempts=1)
    for name in ("quick", "slow"):
        space.submit(name)
    worker = worker_of(space, "quick")
    space.works("slow")
    space.evict(space.get("pods", worker))
    until(lambda: "Draining" in space.kubectl("logs", worker).stdout, "the worker to drain")
    open_gate(space, "quick")
    assert "lostWorkers" not in space.succeeds("quick")
    again = space.reaches("slow", reason="Working", lostWorkers=1)
    assert (again["attempts"], again["claim"]["worker"] == worker) == (0, False)


@pytest.mark.parametrize("how", ["KILL", "STOP"])
def test_the_attempts_of_a_killed_or_frozen_worker_follow_on_worker_loss(space, how):
    define_handler(space, "gated", maxAttempts=1)
    space.submit("restart")
    space.submit("close", onWorkerLoss="Close")
    worker = worker_of(space, "restart")
    space.works("close")
    signal(space, worker, how)

    assert space.reaches("close", phase="Failed", reason="WorkerLost")["attempts"] == 0
    assert space.reaches("restart", reason="Working", lostWorkers=1)["claim"]["worker"] != worker
    open_gate(space, "restart")
    assert space.succeeds("restart")["attempts"] == 1
    until(lambda: not space.get("pods", worker), "the lost worker's pod to go")


def test_a_pool_grows_again_though_its_secret_has_filled_the_quota(space):
    space.kubectl("create", "quota", "one", "--hard=secrets=1")
    space.kubectl("wait", "quota/one", "--for=jsonpath={.status.used.secrets}=0", "--timeout=2m")
    define_handler(space, "brief", pool={"idleTimeout": "1s"})
    for name in ("first", "second"):
        space.submit(name)
        space.succeeds(name)
        until(lambda: not workers_of(space), "no workers")


BROKEN = {
    "no image": ({"image": "localhost/no-such-image:1"}, "ErrImagePull", "no-such-image"),
    "no package": ({"image": "python:3.11-slim"}, "WorkerCrashed", "No module named 'treadle'"),
    "no import": ({"handler": "broken:run"}, "HandlerImportFailed", "the database driver is missing"),
}


@pytest.mark.parametrize(("spec", "reason", "detail"), BROKEN.values(), ids=BROKEN)
def test_a_broken_pool_says_so_and_tries_one_pod_at_a_time(space, spec, reason, detail):
    spec = {"handler": "brief", "pool": {"capacity": 2, "maxWorkers": 4}, "maxAttempts": 1} | spec
    define_handler(space, spec.pop("handler"), **spec)
    for name in "abcd":
        space.submit(name)
    for name in "abcd":
        assert detail in space.reaches(name, phase="Blocked", reason=reason)["message"]
    assert ready_condition(space, truth="False")["reason"] == reason
    assert len(workers_of(space)) <= 2

    space.edit_type(image="treadle:dev", handler="cases:brief", pool={"maxWorkers": 1})
    assert [space.succeeds(name)["attempts"] for name in "abcd"] == [1] * 4
    ready_condition(space, truth="True")


def test_workers_that_their_kubelet_keeps_ending_are_a_crash_loop(space):
    define_handler(space, "brief", pool={"minWorkers": 1})
    space.edit_type(podTemplate={"spec": {"activeDeadlineSeconds": 4}})
    assert ready_condition(space, truth="False")["reason"] in ("WorkerCrashed", "DeadlineExceeded")


def test_a_refused_worker_shows_on_its_tasks(space, new_space):
    strict = new_space(labels={"pod-security.kubernetes.io/enforce": "restricted"})
    define_handler(strict, "echo")
    strict.submit()
    assert "violates PodSecurity" in strict.reaches(phase="Blocked", reason="WorkerRefused")["message"]


def test_a_pooled_task_costs_two_writes_from_outside_the_cluster_too(bare, replicas):
    define_handler(bare, "brief")
    replica = replicas.start()
    bare.submit("first")
    bare.succeeds("first")
    assert any(call.path.endswith("/portforward") for call in replica.proxy.calls)

    bare.submit()
    bare.succeeds()
    bare.settle()
    about_it = [
        call
        for call in replica.proxy.calls
        if "/tasks/task" in call.path or (call.path.endswith("/events") and call.is_write)
    ]
    assert [(call.method, call.path.rpartition("/")[2]) for call in about_it] == [("PUT", "status")] * 2
    assert sum("/tasks/first" in call.path for call in replica.proxy.calls) == 2


def test_a_new_owner_adopts_workers_with_their_attempts_and_unread_outcomes(bare, replicas):
    define_handler(bare, "gated", onWorkerLoss="Close", maxConcurrency=2)
    owner, other = replicas.pair()
    for name in ("ends-meanwhile", "goes-on", "next"):
        bare.submit(name)
    for name in ("ends-meanwhile", "goes-on"):
        # A claim alone does not show that the worker has it.
        worker = bare.reaches(name, lambda status: "progress" in status)["claim"]["worker"]
    owner.kill()
    open_gate(bare, "ends-meanwhile")

    bare.succeeds("ends-meanwhile")
    assert (
        bare.reaches("goes-on", lambda status: status["claim"]["owner"] == other.name)["claim"]["worker"]
        == worker
    )
    for name in ("goes-on", "next"):
        open_gate(bare, name)
    assert (
        most_at_once(
            [bare.succeeds(name)["result"]["span"] for name in ("ends-meanwhile", "goes-on", "next")]
        )
        == 2
    )
    assert [pod["metadata"]["name"] for pod in workers_of(bare)] == [worker]


def test_a_new_owner_counts_chunks_before_it_admits_other_work(bare, replicas):
    """Only the workers know of chunks."""
    define_handler(bare, "gated", queue="single", cost=2)
    bare.define(name="job", queue="single")
    owner, other = replicas.pair("single")
    bare.submit("bulk", forEach={"count": 1})
    bare.works("bulk")
    worker = workers_of(bare)[0]["metadata"]["name"]
    until(lambda: "begins" in bare.kubectl("logs", worker).stdout, "the item to begin")
    bare.submit(of="job")
    owner.terminate()
    bare.reaches("bulk", lambda status: status["claim"]["owner"] == other.name)
    bare.settle()
    assert "startedAt" not in bare.status()
    bare.kubectl("exec", worker, "--", "touch", "/tmp/go-bulk")
    bare.succeeds()


def test_a_claim_that_never_reached_its_worker_runs_once_even_under_close(bare, replicas):
    define_handler(bare, "brief", onWorkerLoss="Close", pool={"minWorkers": 1})
    owner, _ = replicas.pair()
    held = owner.proxy.inject(lambda call: call.claims, after=True)
    bare.submit()
    until(lambda: held.hits, "the claim to be written")
    claimed_at = when(bare.status()["claim"]["startedAt"])
    owner.kill()
    status = bare.succeeds()
    assert (status["attempts"], "lostWorkers" in status, when(status["startedAt"])) == (1, False, claimed_at)


def test_an_owner_that_is_cut_off_from_a_worker_and_the_api_server_deletes_nothing(bare, replicas):
    define_handler(bare, "gated", onWorkerLoss="Close")
    proxy = replicas.start().proxy
    bare.submit()
    worker = bare.reaches(where=lambda status: "progress" in status)["claim"]["worker"]
    # A request that is held lands later, as one does that was sent into a broken network.
    held = proxy.inject(lambda call: call.path.endswith(f"/pods/{worker}"))
    signal(bare, worker, "STOP")
    until(lambda: held.hits, "the owner to ask about the worker")
    signal(bare, worker, "CONT")
    open_gate(bare)
    bare.succeeds()
    held.lift()
    bare.submit("next")
    assert worker_of(bare, "next") == worker
    assert not any(call.method == "DELETE" and held.matches(call) for call in proxy.calls)
