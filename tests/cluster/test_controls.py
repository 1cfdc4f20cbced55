"""Tests cancelling, deleting and rerunning Tasks, and the cleanup of finished Tasks and Jobs."""

import pytest
import yaml

from tests.cluster.harness.namespace import BLOCKING_SCRIPT, manifest, parse_time, shell_type
from tests.cluster.harness.waiting import until, until_equal

COUNT_RUNS = """
runs=`sed -n 's/.*"runs":\\([0-9]*\\).*/\\1/p' $TREADLE_CONTEXT_FILE`
printf '{"result": "%s", "state": {"runs": %d}}' $TREADLE_PARAM_WORD $((runs + 1)) >$TREADLE_RESULT_FILE
"""


def test_cancelling_stops_the_work_and_cannot_be_undone(namespace):
    namespace.create_type(BLOCKING_SCRIPT)
    namespace.submit()
    namespace.wait_until_working()
    namespace.edit_task(cancel=True)
    namespace.wait_for_status(phase="Cancelled")
    until(lambda: not namespace.live_pods(), "the pod to stop")
    namespace.edit_task(cancel=False, params={"changed": True})
    assert namespace.wait_for_status()["phase"] == "Cancelled"


def test_a_deleted_task_counts_towards_max_concurrency_until_its_pod_stops(namespace):
    namespace.create_type(
        "sleep 600; true", maxConcurrency=1, podTemplate={"spec": {"terminationGracePeriodSeconds": 3}}
    )
    namespace.submit("first")
    pod = namespace.wait_for_task_pod("first")
    namespace.submit("second")
    namespace.delete("tasks", "first")
    namespace.wait_for_status("second", phase="Running")
    last_seen = namespace.get("pods", pod["metadata"]["name"])
    assert not last_seen or "terminated" in last_seen["status"]["containerStatuses"][0]["state"]
    until(
        lambda: not namespace.children("jobs", "first") + namespace.children("pods", "first"),
        "its Job and pod to be deleted",
    )


def test_changing_params_reruns_the_task_with_the_state_of_the_last_run(namespace):
    namespace.create_type(COUNT_RUNS)
    namespace.submit(params={"word": "one"})
    first = namespace.wait_for_success()
    namespace.edit_task(priority="High")
    assert namespace.wait_for_status()["runId"] == first["runId"]

    namespace.edit_task(params={"word": "two"})
    second = namespace.wait_for_success()
    assert (second["result"], second["state"], second["attempts"]) == ("two", {"runs": 2}, 1)
    assert [(run["runId"], run["result"]) for run in second["history"]] == [
        (second["runId"], "two"),
        (first["runId"], "one"),
    ]


def test_rerun_never_keeps_the_first_outcome(namespace):
    namespace.create_type(COUNT_RUNS)
    namespace.submit(params={"word": "one"}, rerun="Never")
    namespace.wait_for_success()
    for change in ({"params": {"word": "two"}}, {"rerun": "OnChange"}):
        namespace.edit_task(**change)
        status = namespace.wait_for_status()
        assert (status["phase"], status["result"]) == ("Succeeded", "one")


def test_params_changed_mid_run_get_a_run_of_their_own(namespace):
    namespace.create_type(f"[ $TREADLE_PARAM_WORD = two ] || {{ {BLOCKING_SCRIPT}; }}\n{COUNT_RUNS}")
    namespace.submit(params={"word": "one"})
    namespace.wait_until_working()
    namespace.edit_task(params={"word": "two"})
    namespace.unblock()
    assert [run["result"] for run in namespace.wait_for_success()["history"]] == ["two", "one"]


@pytest.mark.parametrize("flags", [(), ("--server-side",)], ids=["client-side", "server-side"])
def test_applying_a_finished_task_again_changes_nothing(namespace, flags):
    manifests = shell_type("work", "true"), manifest("Task", "task", {"taskType": "work", "params": {"a": 1}})
    namespace.apply(*manifests, flags=flags)
    namespace.wait_for_success()
    before = namespace.get("tasks", "task")
    for _ in range(3):
        namespace.apply(*manifests, flags=flags)
    namespace.delete("jobs", before["status"]["lastJob"])
    namespace.wait_for_operator()
    assert namespace.kubectl("diff", *flags, "-f", "-", stdin=yaml.safe_dump_all(manifests)).stdout == ""
    assert namespace.get("tasks", "task") == before
    assert before["metadata"]["generation"] == 1
    assert "finalizers" not in before["metadata"]
    assert namespace.started_exactly(1)


def test_a_task_is_deleted_after_its_ttl_with_its_job(namespace):
    namespace.create_type()
    namespace.submit(ttlAfterFinished="1h")
    namespace.wait_for_success()
    namespace.wait_for_operator()
    namespace.edit_task(ttlAfterFinished="2s")
    until(
        lambda: not namespace.get("tasks", "task") and not namespace.children("jobs"),
        "the Task and its Job to be deleted",
    )


def test_only_the_newest_finished_jobs_are_kept(namespace):
    namespace.create_type(maxConcurrency=1)
    for i in range(5):
        namespace.submit(f"task-{i}")
    statuses = [namespace.wait_for_success(f"task-{i}") for i in range(5)]
    newest = max(statuses, key=lambda status: parse_time(status["finishedAt"]))
    until_equal(lambda: [len(namespace.children(plural)) for plural in ("jobs", "pods")], [3, 3])
    assert namespace.get("jobs", newest["lastJob"])
    namespace.wait_for_type(tasks={"Succeeded": 5})
