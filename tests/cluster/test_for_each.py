"""Bulk work on a real pool. Each item prints itself, and the workers' logs are the record."""

import re
from collections import Counter

from tests.cluster.harness.cluster import run
from tests.cluster.harness.waiting import until, until_equal
from tests.cluster.harness.workers import create_handler_type, worker_pods


def printed(namespace):
    log = namespace.kubectl("logs", "-l", "treadle.dev/pool", "--tail=-1").stdout
    return Counter(re.findall(r"item=(\w+)", log))


def gets_past(namespace, count):
    return namespace.wait_for_status(where=lambda status: status.get("items", {}).get("succeeded", 0) > count)


def test_items_fail_time_out_and_crash_one_by_one(namespace):
    create_handler_type(namespace, "item", backoff={"initial": "0s"}, pool={"gracePeriod": "100ms"})
    params = {"b": "once", "c": "never", "d": "hang", "e": "crash"}
    stages = [
        {
            "name": "all",
            "taskType": "work",
            "params": params,
            "timeout": "4s",
            "forEach": {"items": "params.letters", "maxFailed": 3},
        }
    ]
    namespace.submit(task_type=None, stages=stages, params={"letters": list("abcdefgh")}, maxAttempts=2)
    status = namespace.wait_for_success()
    assert status["result"] == {"total": 8, "succeeded": 5, "failed": 3}
    errors = {failure["index"]: failure["error"] for failure in status["items"]["failures"]}
    assert (errors[2], "timeout" in errors[3], "SIGSEGV" in errors[4]) == ("No.", True, True)
    until_equal(lambda: printed(namespace), Counter("abfgh"))


def test_limits_hold_for_items_and_other_tasks_get_their_turn(namespace):
    create_handler_type(namespace, "item", maxConcurrency=1, rateLimit={"runs": 3, "per": "1h"})
    create_handler_type(namespace, "item", name="endless", queue="single")
    namespace.submit(forEach={"count": 10})
    namespace.wait_for_limit("RateLimit")
    assert gets_past(namespace, 2)["items"]["succeeded"] == 3
    namespace.submit("long", "endless", forEach={"count": 10_000_000}, params={"seconds": 0.05})
    namespace.wait_for_status("long", where=lambda status: status.get("items", {}).get("succeeded"))
    namespace.submit("short", "endless", forEach={"count": 1})
    namespace.wait_for_success("short")


def test_suspending_and_changing_owner_repeat_no_item(namespace, replicas):
    create_handler_type(namespace, "item")
    owner, _ = replicas.start_pair()
    namespace.submit(forEach={"count": 3000}, params={"seconds": 0.01})
    gets_past(namespace, 50)
    namespace.edit_task(suspend=True)
    done = namespace.wait_for_status(phase="Suspended")["items"]["succeeded"]
    until_equal(lambda: printed(namespace).total(), done)
    namespace.edit_task(suspend=False)
    gets_past(namespace, done)
    owner.kill()
    assert namespace.wait_for_success()["items"]["succeeded"] == 3000
    until_equal(lambda: printed(namespace), Counter(map(str, range(3000))))


def test_a_lost_worker_repeats_only_what_it_had_not_reported(namespace):
    create_handler_type(namespace, "item")
    namespace.submit(forEach={"count": 1000}, params={"seconds": 0.02})
    reported = gets_past(namespace, 100)["items"]["succeeded"]
    (worker,) = worker_pods(namespace)
    run("hack/cluster", "signal", "KILL", worker["status"]["containerStatuses"][0]["containerID"])
    assert namespace.wait_for_success()["result"] == {"total": 1000, "succeeded": 1000, "failed": 0}
    until(lambda: len(worker_pods(namespace)) == 1, "the dead worker to go")
    assert 0 < sum(printed(namespace).values()) <= 1000 - reported
