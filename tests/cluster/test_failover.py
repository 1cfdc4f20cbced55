"""Replicas that stop, die, freeze and come back."""

import pytest

from tests.cluster.harness.cluster import path
from tests.cluster.harness.space import GATE, most_at_once, reporting, soon, timed, when
from tests.cluster.harness.waiting import until

HEARTBEATS_A_LEASE = 5


def taken_over_by(space, replica, name="task"):
    return space.reaches(name, lambda status: status.get("claim", {}).get("owner") == replica.name)


def test_sigterm_hands_over_without_waiting_for_the_lease(bare, replicas):
    bare.define(GATE)
    owner, other = replicas.pair(leaseDurationSeconds=600)
    bare.submit()
    claim = bare.works()["claim"]
    assert claim["owner"] == owner.name

    assert owner.terminate() == 0
    adopted = taken_over_by(bare, other)["claim"]
    assert (adopted["token"], adopted["job"]) == (claim["token"], claim["job"])
    assert adopted["epoch"] > claim["epoch"]
    bare.release()
    assert bare.succeeds()["attempts"] == 1
    assert other.terminate() == 0
    assert bare.api.items("leases", bare.name) == []


def test_a_replica_that_joins_after_a_death_does_not_delay_the_takeover(bare, replicas):
    # Enough that the newcomer is all but sure to be due one of the dead replica's.
    queues = ["default", *(f"queue-{i}" for i in range(24))]
    for queue in queues:
        bare.define(name=queue, queue=queue)
    dead, survivor = replicas.pair(leaseDurationSeconds=12)
    dead_id = replicas.holder()
    dead.kill()
    replicas.heartbeats(survivor, 2)
    newcomer = replicas.start("three", leaseDurationSeconds=12)

    def holders():
        return {lease["spec"]["holderIdentity"].rpartition("-")[0] for lease in replicas.leases("queue")}

    def taken_from_the_dead(replica):
        return [line["queue"] for line in replica.logs() if line.get("from") == dead_id]

    until(lambda: holders() == {survivor.name, newcomer.name}, "the living to share the queues")
    assert until(lambda: taken_from_the_dead(survivor), "the survivor to say what it took")
    assert taken_from_the_dead(newcomer) == []


def test_a_replica_that_loses_a_part_hands_over_and_stops(bare, replicas):
    bare.define()
    replica = replicas.start(fragile_part="Loop.run")
    until(replicas.holder, "an owner")
    replica.cancel_its_fragile_part()
    assert replica.process.wait(30) == 1
    assert "Loop.run" in replica.log_file.read_text()
    assert replicas.holder() is None


def test_a_new_owner_gets_round_to_finished_tasks(bare, replicas):
    bare.define()
    owner, _ = replicas.pair(leaseDurationSeconds=10)
    for name in ("again", "expiring"):
        bare.submit(name)
    first = bare.succeeds("again")
    bare.succeeds("expiring")

    owner.kill()
    bare.annotate("treadle.dev/run-now", "1", "again")
    bare.edit("expiring", ttlAfterFinished="1s")
    bare.reaches("again", lambda status: status["runId"] != first["runId"], phase="Succeeded")
    until(lambda: "expiring" not in bare.statuses(), "the TTL to delete it")


def test_after_sigkill_running_work_is_adopted_and_limits_hold(bare, replicas):
    bare.define(timed(GATE), maxConcurrency=1, onWorkerLoss="Close")
    owner, other = replicas.pair()
    bare.submit()
    bare.submit("next")
    bare.works()

    owner.kill()
    run_id = taken_over_by(bare, other)["runId"]
    assert f"{other.name} took over from {owner.name}" in bare.event("TakenOver")["message"]
    for name in ("task", "next"):
        bare.release(name)
    assert most_at_once([bare.succeeds(name)["result"] for name in ("task", "next")]) == 1
    assert bare.ran(2)
    assert any(line.get("runId") == run_id and line.get("phase") == "Succeeded" for line in other.logs())
    until(lambda: len(replicas.leases("replica")) == 1, "the dead replica's Lease to be removed")


@pytest.mark.parametrize(
    ("job_made", "on_loss", "outcome", "runs"),
    [(False, "Restart", "Succeeded", 1), (True, "Close", "Succeeded", 1), (False, "Close", "Failed", 0)],
)
def test_death_between_the_claim_and_the_record_of_its_job(bare, replicas, job_made, on_loss, outcome, runs):
    bare.define(onWorkerLoss=on_loss)
    owner, _ = replicas.pair()
    held = owner.proxy.inject(lambda call: call.makes_job, after=job_made)
    bare.submit()
    until(lambda: held.hits, "the request for the Job")
    owner.kill()
    assert bare.finishes()["phase"] == outcome
    assert len(bare.children("jobs")) == runs


def test_a_replica_that_restarts_under_its_name_recovers_its_work(bare, replicas):
    bare.define(GATE + "\n" + reporting(result="old image"))
    first = replicas.start("same")
    bare.submit()
    pod = bare.pod()
    first.kill()
    for lease in replicas.leases("replica"):
        bare.delete("leases", lease["metadata"]["name"])
    bare.edit_type(image="python:3.11-slim", command=["false"])
    replicas.start("same")
    bare.release(pod=pod)
    assert bare.succeeds()["result"] == "old image"
    assert bare.ran(1)


def test_a_result_waits_for_an_operator_and_the_kubelet_stops_overruns(bare, replicas):
    big = """printf '{"result": "%05000d"}' 0 >$TREADLE_RESULT_FILE"""
    bare.define(f"{GATE}; {big}", startTimeout="10s", timeout="8s", maxAttempts=1)
    first = replicas.start()
    bare.submit()
    bare.submit("overrun")
    pod, _ = bare.pod(), bare.pod("overrun")
    first.terminate()
    bare.release(pod=pod)
    until(lambda: not bare.live_pods(), "the kubelet to stop both pods")

    replicas.start()
    assert bare.succeeds()["result"] == "0" * 5000
    assert bare.finishes("overrun")["reason"] == "Timeout"


def test_a_wrong_clock_causes_no_takeover_no_early_start_and_no_repeat(bare, replicas):
    bare.define(GATE)
    both = [replicas.launch("fast", clock_error=300), replicas.launch("slow", clock_error=-300)]
    owner, _ = replicas.agreed(both)
    at = soon(3)
    bare.submit(runAt=at)
    claim = bare.works()["claim"]
    assert when(at) <= when(claim["startedAt"]) <= when(soon(0))

    replicas.heartbeats(owner, 3 * HEARTBEATS_A_LEASE)
    assert bare.status()["claim"]["owner"] == owner.name
    bare.release()
    bare.succeeds()
    assert bare.ran(1)


def test_a_frozen_owners_late_claim_waits_for_room(bare, replicas):
    bare.define(timed(GATE), queue="single")
    owner, other = replicas.pair("single")
    late = owner.proxy.inject(lambda call: call.claims)
    bare.submit("late", priority="Low")
    until(lambda: late.hits, "the claim to be on its way")
    owner.freeze()
    bare.submit("urgent", priority="High")
    taken_over_by(bare, other, "urgent")

    late.lift()
    assert bare.reaches("late", phase="Running")["claim"]["owner"] == owner.name
    bare.settle()
    assert not bare.children("jobs", "late")
    owner.thaw()
    for name in ("urgent", "late"):
        bare.release(name)
    assert most_at_once([bare.succeeds(name)["result"] for name in ("urgent", "late")]) == 1
    assert bare.ran(2)


def test_a_frozen_owners_late_outcome_is_refused(bare, replicas):
    bare.define(GATE)
    owner, other = replicas.pair()
    bare.submit()
    bare.works()
    late = owner.proxy.inject(lambda call: call.method == "PUT" and b'"phase": "Suspended"' in call.body)
    bare.edit(suspend=True)
    until(lambda: late.hits, "the write to be on its way")
    owner.freeze()
    bare.edit(suspend=False)
    taken_over_by(bare, other)
    bare.release()
    done = bare.succeeds()

    late.lift()
    owner.thaw()
    until(lambda: replicas.holder() and replicas.holder().startswith(owner.name), "the queue to go back")
    bare.settle()
    assert bare.status() == done
    assert bare.ran(1)


def test_a_replica_that_cannot_renew_stops_claiming(bare, replicas):
    bare.define()
    replica = replicas.start()
    until(replicas.holder, "the queue to be owned")
    cut = replica.proxy.inject(lambda call: "/leases" in call.path, status=503)
    until(lambda: not replica.probe("readyz"), "the replica to be unready")
    bare.submit()
    replicas.heartbeats(replica, 3)
    assert bare.status()["observedGeneration"] == -1
    assert replica.probe("healthz")
    cut.lift()
    bare.succeeds()


def test_a_rate_limit_outlives_the_replica_and_the_tasks(bare, replicas):
    bare.define(rateLimit={"runs": 1, "per": "1h"})
    owner, _ = replicas.pair()
    bare.submit("first", ttlAfterFinished="0s")
    until(lambda: not bare.get("tasks", "first"), "the first Task to run and go")
    owner.terminate()
    bare.submit()
    waiting = bare.reaches("work", lambda status: "waiting" in status, plural="tasktypes")["waiting"]
    assert waiting["reason"] == "RateLimit"
    bare.edit_type(rateLimit={"runs": 2})
    bare.succeeds()


def test_queues_are_spread_and_an_unused_one_leaves_no_lease(bare, replicas):
    for i in range(24):
        bare.define(name=f"work-{i}", queue=f"queue-{i}")
    replicas.pair("queue-0")

    def holders():
        return [lease["spec"]["holderIdentity"] for lease in replicas.leases("queue")]

    until(lambda: len(holders()) == 24 and len(set(holders())) == 2, "both replicas to own queues")
    bare.api.call("DELETE", path("tasktypes", bare.name))
    until(lambda: not holders(), "the Leases to go")


def test_a_namespace_can_be_deleted_with_no_operator(bare, replicas):
    bare.define(GATE)
    replica = replicas.start()
    bare.submit()
    bare.works()
    replica.kill()
    bare.close()
    until(lambda: not bare.api.find(path("namespaces", None, bare.name)), "the namespace to go", seconds=180)
