"""Workers outside the cluster: the client, and `treadle worker`."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

import treadle
from tests.cluster.harness.cluster import KUBECONFIG
from tests.cluster.harness.space import manifest, soon, when
from tests.cluster.harness.waiting import until
from tests.cluster.harness.workers import define_handler
from treadle.client import ExternalClient, StaleTokenError


@pytest.fixture
def client(space):
    with ExternalClient(space.name, worker="tester", kubeconfig=str(KUBECONFIG)) as client:
        yield client


def define(space, name="work", **spec):
    space.create(
        "tasktypes", manifest("TaskType", name, {"runner": "External", "backoff": {"initial": "0s"}, **spec})
    )


def own_one(client, duration="1m", of="work"):
    return until(lambda: client.own(of, 1, duration), "an offer")[0]


def test_tasks_are_owned_in_order_extended_and_returned(space, client):
    define(space, values={"region": "north"})
    define(space, "other")
    space.submit("not-due", runAt=soon(3600))
    space.submit("not-asked-for", of="other")
    for name, priority in (("low", 1), ("high", 100), ("middle", 50)):
        space.submit(name, priority=priority, params={"name": name})
        space.reaches(name, phase="Pending", reason="Offered")

    high, middle = client.own(["work"], limit=2, duration="30s")
    assert (high.params, middle.name, high.context.values) == (
        {"name": "high"},
        "middle",
        {"region": "north"},
    )
    assert space.status("high")["claim"]["owner"] == "tester"
    assert client.extend("high", high.token, "2m", progress={"done": 1}) > high.owned_until
    assert space.status("high")["progress"] == {"done": 1}

    with pytest.raises(ValueError, match="limit of 64 KiB"):
        client.complete("high", high.token, "x" * 70_000)
    client.complete("high", high.token, treadle.Result({"rows": None}, state={"cursor": 7}))
    client.abort("middle", middle.token, "No such account.")
    status = space.succeeds("high")
    assert (status["result"], status["state"], "exitCode" in status) == ({"rows": None}, {"cursor": 7}, False)
    assert space.reaches("middle", phase="Failed")["attempts"] == 1

    (low,) = client.own("work", limit=10)
    at = when(soon(3600))
    client.retry("low", low.token, "Busy.", at=at)
    assert when(space.reaches("low", phase="Scheduled", attempts=1)["runAt"]) == at


def test_each_offer_has_one_owner_however_many_ask(space, client):
    define(space)
    names = [space.submit(f"task-{i}")["metadata"]["name"] for i in range(12)]
    for name in names:
        space.reaches(name, reason="Offered")
    with ThreadPoolExecutor(4) as threads:
        taken = [
            owned.name for some in threads.map(lambda _: client.own("work", 12), range(4)) for owned in some
        ]
    assert sorted(taken) == sorted(names)


def test_expiry_spends_an_attempt_and_a_stale_token_is_refused(space, client):
    define(space, maxAttempts=2)
    space.submit()
    first = own_one(client, "1s")
    space.reaches(reason="Offered", attempts=1)
    second = own_one(client, "2s")
    assert second.context.attempt == 2
    for late in (client.complete, client.extend):
        with pytest.raises(StaleTokenError, match="not owned under this token"):
            late("task", first.token)
    status = space.finishes()
    assert (status["phase"], status["reason"], status["attempts"], "result" in status) == (
        "Failed",
        "Expired",
        2,
        False,
    )


def test_expiry_never_repeats_an_at_most_once_task(space, client):
    define(space, onWorkerLoss="Close")
    space.submit()
    own_one(client, "1s")
    assert space.reaches(phase="Failed", reason="WorkerLost")["attempts"] == 1


def test_a_resumed_task_waits_for_its_stopped_worker(space, client):
    define(space)
    space.submit()
    owned = own_one(client, "4m")
    space.edit(suspend=True)
    space.reaches(phase="Suspended")
    space.edit(suspend=False)
    space.reaches(reason="WaitingForStop")
    with pytest.raises(StaleTokenError):
        client.complete("task", owned.token, "too late")
    assert space.reaches(reason="Offered")["attempts"] == 0


def test_offers_that_nobody_takes_give_way_to_other_work(space):
    define(space, "unattended", queue="single")
    space.define(queue="single")
    space.submit("offered", of="unattended")
    space.reaches("offered", reason="Offered")
    space.submit()
    space.succeeds()
    space.reaches("offered", reason="Offered")


def test_the_worker_needs_only_the_shipped_role_keeps_to_its_limit_and_drains(space, external_workers):
    space.create("serviceaccounts", {"metadata": {"name": "outside"}})
    account = f"--serviceaccount={space.name}:outside"
    space.kubectl("create", "rolebinding", "outside", "--clusterrole=treadle-external-worker", account)
    config = yaml.safe_load(KUBECONFIG.read_text())
    config["users"][0]["user"] = {"token": space.kubectl("create", "token", "outside").stdout}
    folder = external_workers.folder
    (folder / "kubeconfig").write_text(yaml.safe_dump(config))

    define_handler(space, "gated", "External", values={"gates": str(folder)})
    for name in ("a", "b", "c"):
        space.submit(name)
        space.reaches(name, reason="Offered")
    worker = external_workers.start(space, "work=2", "--own-for=6s", kubeconfig=folder / "kubeconfig")
    first_deadline = when(space.works("a")["claim"]["deadline"])
    space.reaches("a", lambda status: when(soon(0)) > first_deadline, phase="Running", attempts=0)
    assert [space.status(name)["reason"] for name in ("b", "c")] == ["Working", "Offered"]

    worker.terminate()
    until(lambda: "Draining" in external_workers.logs(), "the worker to drain")
    (folder / "go-a").touch()
    space.succeeds("a")
    worker.terminate()
    assert worker.wait(30) == 0
    assert space.reaches("b", reason="Offered", lostWorkers=1)["attempts"] == 0
    assert "startedAt" not in space.status("c")


def test_a_404_for_the_whole_kind_is_not_taken_for_a_deletion(space, proxy):
    """An API server answers so as it starts."""
    define(space)
    space.submit()
    with ExternalClient(space.name, kubeconfig=str(proxy.kubeconfig)) as client:
        owned = own_one(client)
        faults = [
            proxy.inject(lambda call, method=method: call.method == method, status=404, times=1)
            for method in ("GET", "PUT")
        ]
        client.complete("task", owned.token, "kept")
    assert [fault.hits for fault in faults] == [1, 1]
    assert space.succeeds()["result"] == "kept"


def test_the_worker_does_not_start_what_expired_while_it_owned_the_rest(space, proxy, external_workers):
    define_handler(space, "announced", "External", maxAttempts=1)
    for name in ("a", "b"):
        space.submit(name)
        space.reaches(name, reason="Offered")
    slow = proxy.inject(lambda call: call.path.endswith("/b/status"), times=1)
    external_workers.start(space, "work=2", "--own-for=2s", kubeconfig=proxy.kubeconfig)
    space.reaches("a", phase="Failed")
    slow.lift()
    until(lambda: "outcome was refused" in external_workers.logs(), "the worker to give it up")
    space.submit("c")
    until(lambda: "working on c" in external_workers.logs(), "a later Task to run")
    assert "working on a" not in external_workers.logs()


def test_a_late_return_is_accepted_until_the_expiry_is_recorded(bare, replicas):
    define(bare)
    replica = replicas.start()
    bare.submit()
    bare.reaches(reason="Offered")
    replica.terminate()
    with ExternalClient(bare.name, kubeconfig=str(KUBECONFIG)) as client:
        owned = own_one(client, "100ms")
        until(lambda: when(soon(0)) > owned.owned_until, "the deadline to pass")
        client.complete("task", owned.token, "late")
    replicas.start()
    assert bare.succeeds()["result"] == "late"
