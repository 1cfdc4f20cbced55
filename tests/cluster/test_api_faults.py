"""An API server that is slow, busy, stale or silent."""

import time
from itertools import count

import pytest

from tests.chaos.workload import RATE_LIMIT_TOLERANCE
from tests.cluster.harness.space import GATE, soon, when
from tests.cluster.harness.waiting import until
from tests.cluster.harness.workers import define_handler


def test_a_slow_job_creation_makes_one_job(bare, replicas):
    bare.define()
    replica = replicas.start()
    slow = replica.proxy.inject(lambda call: call.makes_job)
    bare.submit()
    until(lambda: slow.hits, "the request for the Job")
    bare.annotate("example.com/touched", "yes")
    bare.settle()
    slow.lift()
    bare.succeeds()
    assert len(bare.children("jobs")) == 1


@pytest.mark.parametrize(
    ("slow", "delay"),
    [(b'"claim"', 4), (b'"recentStarts"', 4), (b'"claim"', 6.5)],
    ids=["a slow claim", "a slow count", "a claim that is slower than the window"],
)
def test_a_slow_write_does_not_bring_rate_limited_starts_closer_together(bare, replicas, slow, delay):
    window = 6
    define_handler(bare, "brief", name="host")
    define_handler(bare, "brief", pool={"sharedWith": "host"}, rateLimit={"runs": 1, "per": f"{window}s"})
    proxy = replicas.start().proxy
    bare.submit("warm-up", of="host")
    bare.succeeds("warm-up")
    held = proxy.inject(lambda call: call.method == "PUT" and slow in call.body, times=1)
    bare.submit("first")
    bare.submit("second")
    until(lambda: held.hits, "the write")
    # The length is the fault.
    time.sleep(delay)
    held.lift()
    starts = [bare.succeeds(name)["result"][0] for name in ("first", "second")]
    assert abs(starts[1] - starts[0]) >= window - RATE_LIMIT_TOLERANCE


def test_a_job_that_cannot_be_created_yet_keeps_its_place_under_the_rate_limit(bare, replicas):
    bare.define(GATE, rateLimit={"runs": 1, "per": "3s"})
    proxy = replicas.start().proxy
    failing = proxy.inject(lambda call: call.makes_job and b'"first"' in call.body, status=504)
    bare.submit("first")
    until(lambda: failing.hits, "the request for the Job")
    bare.submit("second")
    bare.reaches("work", lambda status: "waiting" in status, plural="tasktypes")
    held = proxy.inject(lambda call: call.makes_job and b'"first"' in call.body, times=1)
    failing.lift()
    until(lambda: held.hits, "the request to be made again")
    (counted,) = bare.status("work", "tasktypes")["recentStarts"]
    until(lambda: (when(soon(0)) - when(counted["at"])).total_seconds() > 4, "the count to leave the window")
    assert bare.status("second")["phase"] == "Pending"
    held.lift()
    # The place is given up once the Job exists, and not only when it ends.
    bare.works("second")
    bare.works("first")


def test_rate_limited_work_starts_in_turn_while_every_write_is_slow(bare, replicas):
    bare.define(rateLimit={"runs": 100, "per": "1h"})
    names = [f"task-{number}" for number in range(5)]
    for name in names:
        bare.submit(name)
    proxy = replicas.proxy()
    proxy.inject(lambda call: call.method == "PUT" and "/tasktypes/" in call.path, delay=1.1)
    replicas.start(proxy=proxy)
    for name in names:
        bare.succeeds(name)
    assert sum(starts["count"] for starts in bare.status("work", "tasktypes")["recentStarts"]) == len(names)
    order = [call.makes_job for call in proxy.calls if call.makes_job or call.claims]
    assert order[: order.index(True)].count(False) < len(names), "the first start waited for all the claims"


def test_a_pod_ends_though_it_never_hears_that_its_result_was_received(bare, replicas):
    bare.define("""printf '{"result": 1 %4000s}' '' >$TREADLE_RESULT_FILE""")
    proxy = replicas.start().proxy
    # A dry run gets the usual answer and changes nothing, as when the kubelet misses the change.
    missed = proxy.inject(
        lambda call: call.method == "PATCH" and b'"received"' in call.body, query={"dryRun": "All"}
    )
    bare.submit()
    assert bare.succeeds()["result"] == 1
    until(lambda: not bare.live_pods(), "the pod to end")
    assert (missed.hits, bare.children("pods")[0]["status"]["phase"]) == (1, "Succeeded")


def test_writes_that_succeed_but_report_failure_run_the_work_once(bare, replicas):
    bare.define(onWorkerLoss="Close")
    proxy = replicas.start().proxy
    lies = [
        proxy.inject(matches, status=status, after=True, times=1)
        for matches, status in (
            (lambda call: call.claims, 504),
            (lambda call: call.makes_job, 500),
            (lambda call: call.method == "PUT" and b'"phase": "Succeeded"' in call.body, 504),
        )
    ]
    bare.submit()
    assert bare.succeeds()["attempts"] == 1
    bare.settle()
    assert [lie.hits for lie in lies] == [1, 1, 1]
    assert len(bare.children("jobs")) == 1


def test_old_events_start_nothing(bare, replicas):
    bare.define(GATE)
    replica = replicas.start()
    bare.submit()
    pod = bare.pod()
    delayed = replica.proxy.mute("tasks")
    bare.annotate("example.com/touched", "yes")
    bare.release(pod=pod)
    done = bare.succeeds()
    delayed.lift()
    bare.settle()
    assert delayed.hits
    assert bare.status() == done
    assert sum(call.makes_job for call in replica.proxy.calls) == 1


def test_everything_is_handled_through_429s(bare, replicas):
    bare.define()
    bare.submit("before")
    proxy = replicas.proxy()
    seen = {}

    def first_of_every_three(call):
        return next(seen.setdefault((call.method, call.path, call.is_watch), count())) % 3 == 0

    busy = proxy.inject(lambda call: "/leases/" not in call.path and first_of_every_three(call), status=429)
    replicas.start(proxy=proxy)
    bare.submit("after")
    assert [bare.succeeds(name)["attempts"] for name in ("before", "after")] == [1, 1]
    assert busy.hits > 10
    assert bare.ran(2)


def test_work_runs_while_events_cannot_be_listed(bare, replicas):
    bare.define()
    proxy = replicas.proxy()
    refused = proxy.inject(lambda call: call.method == "GET" and call.path.endswith("/events"), status=504)
    replicas.start(proxy=proxy)
    bare.submit()
    bare.succeeds()
    assert refused.hits


def test_a_silent_watch_is_reopened(bare, replicas):
    bare.define()
    replica = replicas.start(watchTimeoutSeconds=3)
    silence = replica.proxy.mute("tasks", drop=True)
    until(
        lambda: any(call.is_watch and call.path.endswith("/tasks") for call in replica.proxy.calls), "a watch"
    )
    bare.submit()
    until(lambda: silence.hits, "the watch to go silent")
    silence.lift()
    bare.succeeds()


def test_probes_fail_while_a_watch_stays_stuck_and_finished_work_is_not_timed_out(bare, replicas):
    bare.define(GATE, timeout="10s", maxAttempts=1)
    replica = replicas.start(watchTimeoutSeconds=3, leaseDurationSeconds=30)
    bare.submit()
    pod = bare.pod()
    silence = replica.proxy.mute("pods", drop=True)
    bare.release(pod=pod)
    until(lambda: "/pods is stuck" in replica.probe("healthz").text, "the liveness probe to fail")
    assert replica.probe("readyz").status_code == replica.probe("healthz").status_code == 503
    assert replica.has_logged("/pods is stuck")
    bare.succeeds()
    silence.lift()
    replica.ready()


def test_the_two_watches_of_pods_are_judged_apart(bare, replicas):
    def of_pods(label):
        return lambda call: call.is_watch and call.path.endswith("/pods") and label in call.query.values()

    def opened(label):
        return sum(map(of_pods(label), proxy.calls))

    # An outage puts them out of step, and where no pod changes the server sends no bookmarks.
    proxy = replicas.proxy()
    proxy.inject(of_pods("treadle.dev/job"), status=503, times=2)
    quiet = proxy.inject(lambda call: call.is_watch, query={"allowWatchBookmarks": "false"})
    replica = replicas.start(proxy=proxy, watchTimeoutSeconds=3)
    until(lambda: opened("treadle.dev/pool") > 5, "five watches to end in silence")
    assert replica.probe("readyz").text == "ok\n"

    quiet.lift()
    proxy.inject(of_pods("treadle.dev/job"))
    until(lambda: not replica.probe("healthz").ok, "the liveness probe to fail")
    stuck = f"the watch of treadle.dev/job in /api/v1/namespaces/{bare.name}/pods is stuck\n"
    assert replica.probe("healthz").text == stuck


def test_a_watch_that_is_refused_makes_a_replica_unready_and_does_not_restart_it(bare, replicas):
    replica = replicas.start(watchTimeoutSeconds=3)
    refused = replica.proxy.inject(lambda call: call.is_watch and call.path.endswith("/jobs"), status=503)
    until(lambda: "/jobs is stuck" in replica.probe("readyz").text, "the readiness probe to fail")
    replicas.heartbeats(replica, 2)
    assert replica.probe("healthz").ok
    refused.lift()
    replica.ready()


def test_a_namespace_that_is_forbidden_stops_no_other(bare, new_space, replicas):
    """Deleting a served namespace deletes the operator's rights there."""
    other, proxy = new_space(), replicas.proxy()

    def forbid():
        return proxy.inject(lambda call: f"/namespaces/{other.name}/" in call.path, status=403)

    def has_queue():
        return bare.get("leases", f"queue.{other.name}.default")

    for space in (bare, other):
        space.define()
        space.submit()
    forbidden = forbid()
    replica = replicas.start(proxy=proxy, also_serves=[other], watchTimeoutSeconds=3)
    bare.succeeds()
    assert replica.has_logged("Not serving the namespace")
    assert not has_queue()

    forbidden.lift()
    other.succeeds()
    forbid()
    until(lambda: not has_queue(), "its queue to be given up")
    # Longer than a watch may be silent.
    replicas.heartbeats(replica, 10)
    assert replica.probe("readyz").text == replica.probe("healthz").text == "ok\n"


def test_a_pod_that_no_watch_has_shown_still_holds_back_the_next_attempt(bare, replicas):
    bare.define("sleep 600; true")
    replicas.start().proxy.mute("pods")
    bare.submit()
    until(lambda: any(pod["status"]["phase"] == "Running" for pod in bare.children("pods")), "the pod to run")
    bare.edit(suspend=True)
    until(lambda: not bare.children("jobs"), "its Job to be deleted")
    bare.edit(suspend=False)
    bare.reaches(reason="WaitingForStop")
    bare.settle()
    assert not bare.children("jobs")


def test_a_deletion_missed_in_a_gap_is_noticed(bare, replicas):
    bare.define(GATE, maxConcurrency=1)
    replica = replicas.start(watchTimeoutSeconds=3)
    bare.submit("gone", runAt=soon(3600))
    bare.reaches("work", plural="tasktypes", tasks={"Scheduled": 1})
    silence = replica.proxy.mute("tasks", drop=True)
    bare.delete("tasks", "gone")
    # kopf gives up at a 404, as an API server that is starting may answer, and must list afresh.
    gap = replica.proxy.inject(
        lambda call: call.is_watch and call.path.endswith("/tasks"), status=404, times=1
    )
    until(lambda: gap.hits, "the watch to be refused")
    silence.lift()
    bare.reaches("work", plural="tasktypes", tasks={})
    assert replica.terminate() == 0


def test_a_watch_that_is_refused_and_then_too_old_goes_on(bare, replicas):
    """An API server does both as it starts."""
    bare.define()
    replica = replicas.start(watchTimeoutSeconds=3)

    def of_tasks(call):
        return call.is_watch and call.path.endswith("/tasks")

    busy = replica.proxy.inject(of_tasks, status=429, times=2)
    too_old = replica.proxy.inject(of_tasks, query={"resourceVersion": "1"}, times=1)
    until(lambda: busy.hits == 2 and too_old.hits, "the watch to be refused")
    bare.submit()
    bare.succeeds()
    assert not replica.has_logged("starting it again")


def test_a_watcher_that_kopf_drops_is_started_again(bare, replicas):
    bare.define()
    replica = replicas.start(fragile_part="watcher for tasks.")
    bare.settle()
    replica.cancel_its_fragile_part()
    until(lambda: replica.has_logged("starting it again"), "a new watch")
    bare.submit()
    bare.succeeds()


def test_kinds_that_a_starting_server_lacks_are_looked_for_again(bare, replicas):
    bare.define()
    replica = replicas.start(watchTimeoutSeconds=3)
    discovery = replica.proxy.inject(lambda call: call.path.endswith("/v1alpha1"), status=404, times=1)
    replica.proxy.inject(lambda call: call.is_watch and call.path.endswith("/tasks"), status=404, times=1)
    until(lambda: discovery.hits, "kopf to look for the kinds")
    bare.submit()
    bare.succeeds()


def test_a_step_that_is_cancelled_is_taken_again(bare, replicas):
    bare.define()
    replica = replicas.start(fragile_part="Loop._hold")
    held = replica.proxy.inject(lambda call: call.makes_job, times=1)
    bare.submit()
    until(lambda: held.hits, "the request for the Job")
    replica.cancel_its_fragile_part()
    assert bare.succeeds()["attempts"] == 1
    assert not any(line["message"].startswith("Will try again") for line in replica.logs())


def test_a_passing_401_does_not_stop_the_replica(bare, replicas):
    bare.define()
    replica = replicas.start(watchTimeoutSeconds=3)
    refused = replica.proxy.inject(
        lambda call: call.is_watch and call.path.endswith("/tasks"), status=401, times=2
    )
    until(lambda: refused.hits == 2, "two refusals")
    bare.submit()
    bare.succeeds()


def test_nothing_but_heartbeats_is_written_while_500_tasks_wait(bare, replicas):
    bare.define(GATE, queue="single")
    replica = replicas.start(watchTimeoutSeconds=3, leaseDurationSeconds=15)
    bare.submit("gate")
    bare.works("gate")
    bare.submit("later", runAt=soon(3600))
    versions = {f"task-{i}": bare.submit(f"task-{i}")["metadata"]["resourceVersion"] for i in range(500)}
    bare.reaches("work", plural="tasktypes", tasks={"Running": 1, "Scheduled": 1, "Pending": 500})

    quiet_from = len(replica.proxy.calls)
    replicas.heartbeats(replica, 3)
    assert [
        call for call in replica.proxy.calls[quiet_from:] if call.is_write and "/leases/" not in call.path
    ] == []
    now = {
        task["metadata"]["name"]: task["metadata"]["resourceVersion"]
        for task in bare.api.items("tasks", bare.name)
    }
    assert versions.items() <= now.items()


def test_a_result_that_cannot_be_read_yet_shows_why_and_is_not_lost(bare, replicas):
    bare.define("""printf '{"result": "%05000d"}' 0 >$TREADLE_RESULT_FILE""")
    no_logs = replicas.start().proxy.inject(lambda call: call.path.endswith("/log"), status=500)
    bare.submit()
    assert "injected fault" in bare.reaches(phase="Running", reason="CollectingResult")["message"]
    no_logs.lift()
    assert bare.succeeds()["result"] == "0" * 5000
