"""Building a Job, and reading pods in states that a one-node cluster cannot be brought to."""

from unittest.mock import Mock

import pytest

from tests.unit.builders import START, TaskScenario, after, make_task, make_task_type, metadata
from treadle.api.settings import Settings
from treadle.api.task_status import Cause
from treadle.core.attempts.results import interpret_exit
from treadle.core.attempts.states import DeadlineExceeded, Exited, FailedToStart, NeedsInspection, WorkerLost
from treadle.runners.job import collector
from treadle.runners.job.attempt_state import JobAttempt, exited_on_its_own, job_attempt_state, may_run_until
from treadle.runners.job.manifest import build_job
from treadle.runners.job.retention import JobRetention
from treadle.runners.job.tracker import JobTracker
from treadle.runners.job.views import summarize_job, summarize_pod


def job_for(task=None, settings=None, **type_spec):
    scenario = TaskScenario(task, make_task_type(**type_spec), **settings or {})
    scenario.claim()
    return build_job(scenario.snapshot.task, scenario.snapshot.task_type, scenario.snapshot.settings)


def pod_spec(**options):
    return job_for(**options)["spec"]["template"]["spec"]


def work_with(**fields):
    return {"spec": {"containers": [{"name": "task", **fields}]}}


def test_a_param_cannot_replace_a_variable_of_its_type():
    fixed = {"name": "TREADLE_PARAM_MODE", "valueFrom": {"secretKeyRef": {"name": "s", "key": "k"}}}
    env = pod_spec(task=make_task(params={"mode": "mine"}), env=[fixed])["containers"][0]["env"]
    assert [variable for variable in env if variable["name"] == fixed["name"]] == [fixed]


def test_a_variable_that_builds_on_itself_keeps_both_values_in_order():
    env = [{"name": "P", "value": "/a"}, {"name": "Q", "value": "b"}, {"name": "P", "value": "$(P):$(Q)"}]
    assert [each for each in pod_spec(env=env)["containers"][0]["env"] if len(each["name"]) == 1] == env


def test_a_task_types_pod_template_overrides_the_default_one():
    defaults = {"podTemplate": {"spec": {"nodeSelector": {"pool": "batch", "arch": "arm"}}}}
    pod = pod_spec(settings={"defaults": defaults}, podTemplate={"spec": {"nodeSelector": {"pool": "gpu"}}})
    assert pod["nodeSelector"] == {"pool": "gpu", "arch": "arm"}


def test_a_stated_memory_request_is_not_given_a_limit_below_it():
    pod = pod_spec(podTemplate=work_with(resources={"requests": {"memory": "8Gi"}}))
    assert pod["containers"][0]["resources"] == {"requests": {"cpu": "50m", "memory": "8Gi"}}


def test_the_collector_is_not_root_where_the_work_may_not_be():
    security = pod_spec(podTemplate=work_with(securityContext={"runAsNonRoot": True}))["containers"][1][
        "securityContext"
    ]
    assert (security["runAsNonRoot"], security["runAsUser"], security["capabilities"]) == (
        True,
        65532,
        {"drop": ["ALL"]},
    )


@pytest.mark.parametrize("printed", [b"", b"-- result, in base64\ne30=", b"30=\n-- end of result"])
def test_truncated_collector_output_is_not_taken_for_a_result(printed):
    assert collector.parse_printed_result(printed) is None


def pod_with(status, work=None, pod_metadata=None, node="node"):
    template = job_for()["spec"]["template"]
    containers = [{"name": "task", "state": work}] if work else []
    return {
        "metadata": metadata("pod") | template["metadata"] | (pod_metadata or {}),
        "spec": template["spec"] | {"nodeName": node},
        "status": {"startTime": START.isoformat(), "containerStatuses": containers, **status},
    }


def attempt_with(status, work=None, pod_metadata=None, job_status=None, node="node"):
    job = {"metadata": metadata("job") | job_for()["metadata"], "status": job_status or {}}
    pod = summarize_pod(pod_with(status, work, pod_metadata, node))
    return JobAttempt(summarize_job(job), {pod.uid: pod})


def ended(code, at=10, reason="Error"):
    return {
        "terminated": {
            "exitCode": code,
            "reason": reason,
            "startedAt": START.isoformat(),
            "finishedAt": after(at).isoformat(),
        }
    }


def deleted(at):
    return {"deletionTimestamp": after(at + 30).isoformat(), "deletionGracePeriodSeconds": 30}


@pytest.mark.parametrize(
    ("attempt", "kind"),
    [
        (attempt_with({"phase": "Failed", "reason": "Evicted"}, ended(137)), WorkerLost),
        (attempt_with({"phase": "Failed", "reason": "Terminated"}, ended(0)), WorkerLost),
        (attempt_with({"phase": "Running"}, ended(255, reason="Unknown")), WorkerLost),
        (attempt_with({"phase": "Failed", "reason": "OutOfcpu"}), FailedToStart),
        (attempt_with({"phase": "Failed", "reason": "DeadlineExceeded"}, ended(0, at=906)), DeadlineExceeded),
        (attempt_with({"phase": "Failed", "reason": "DeadlineExceeded"}, ended(0, at=10)), NeedsInspection),
        (attempt_with({"phase": "Running"}, ended(0, at=10), deleted(at=20)), NeedsInspection),
        (attempt_with({"phase": "Running"}, ended(0, at=21), deleted(at=20)), WorkerLost),
    ],
    ids=[
        "node pressure",
        "node shutdown",
        "node reboot",
        "refused by kubelet",
        "deadline exceeded",
        "ended before the backstop",
        "ended before deletion",
        "ended by deletion",
    ],
)
def test_the_attempt_state_follows_from_the_pod_status(attempt, kind):
    assert isinstance(job_attempt_state(attempt, None, seen_running=False), kind)


def conditions(**truths):
    at = after(200).isoformat()
    return [{"type": kind, "status": str(truth), "lastTransitionTime": at} for kind, truth in truths.items()]


@pytest.mark.parametrize("said", [{"phase": "Failed", "reason": "Terminated"}, {"phase": "Succeeded"}])
def test_work_is_lost_to_a_nodes_shutdown_unless_it_had_ended_long_before(said):
    (condition,) = conditions(DisruptionTarget=True)
    status = said | {"conditions": [condition | {"reason": "TerminationByKubelet"}]}
    assert (
        job_attempt_state(attempt_with(status, ended(0, at=2)), None, seen_running=True) == NeedsInspection()
    )
    assert isinstance(
        job_attempt_state(attempt_with(status, ended(0, at=199)), None, seen_running=True), WorkerLost
    )


def test_the_kubelets_last_delete_does_not_make_stopped_work_look_finished():
    tracker = JobTracker(Mock(), JobRetention(Settings().jobs))
    last = {"deletionTimestamp": after(23).isoformat(), "deletionGracePeriodSeconds": 0}
    for version, deletion in enumerate((deleted(at=20), last, last), 1):
        tracker.pods.put(pod_with({}, ended(0, at=21), deletion | {"resourceVersion": str(version)}))
    (pod,) = tracker.pods
    assert not exited_on_its_own(tracker.get_or_create_attempt(pod.identity.task_uid, pod.identity.job).pod)


def test_a_sidecars_exit_is_not_taken_for_a_failure_to_start():
    status = {"initContainerStatuses": [{"name": "proxy", "state": ended(143)}]}
    assert attempt_with(status, ended(137, reason="OOMKilled")).pod.start_problem is None
    assert attempt_with(status).pod.start_problem.reason == "InitFailed"


def test_an_unreachable_node_is_distinguished_from_an_unready_container():
    for containers_ready in (True, False):
        status = {"conditions": conditions(Ready=False, ContainersReady=containers_ready)}
        attempt = attempt_with(status, {"running": {"startedAt": START.isoformat()}})
        assert job_attempt_state(attempt, None, seen_running=True).node_unreachable is containers_ready


def test_a_warning_about_a_mount_is_forgotten_once_the_pod_sandbox_is_ready():
    warning = Cause(reason="FailedMount", message="not yet")
    for set_up, problem in ((False, warning), (True, None)):
        attempt = attempt_with({"conditions": conditions(PodReadyToStartContainers=set_up)})
        assert job_attempt_state(attempt, warning, seen_running=False).problem == problem


def test_a_pod_deleted_before_it_had_a_node_never_ran():
    assert isinstance(
        job_attempt_state(attempt_with({}, None, deleted(at=1), node=None), None, seen_running=False),
        FailedToStart,
    )


def test_a_result_file_that_cannot_be_read_is_not_a_success():
    output = collector.parse_printed_result(b"-- result, in base64\n-- unreadable\n-- end of result")
    assert interpret_exit(Exited(0, output)).cause.reason == "InvalidResult"


def test_a_succeeded_job_whose_pod_is_gone_is_not_run_again():
    attempt = attempt_with({}, job_status={"succeeded": 1})
    attempt.pods.clear()
    assert job_attempt_state(attempt, None, seen_running=True) == NeedsInspection()
    attempt.inspected_at = START
    state = job_attempt_state(attempt, None, seen_running=True)
    assert (type(state), state.code, state.output.reason) == (Exited, 0, "ResultLost")


def test_a_pod_on_a_lost_node_stops_counting_after_its_grace_period():
    attempt = attempt_with(
        {"phase": "Running"}, {"running": {"startedAt": START.isoformat()}}, deleted(at=20)
    )
    assert may_run_until(attempt, after(50)) == after(60)
    assert may_run_until(attempt, after(60)) is False
