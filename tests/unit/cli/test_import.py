"""`treadle import`. tests/cluster/test_import.py runs what it makes."""

from datetime import date, datetime, timedelta

import pytest
from typer.testing import CliRunner

from treadle.cli.app import app
from treadle.cli.importing.workloads import imported
from treadle.cli.input.kubectl_yaml import dump_yaml, parse_documents
from treadle.core.schedules.cron import CronExpression

SIZED = {"requests": {"cpu": "1", "memory": "1Gi"}}
WORK = {"name": "main", "image": "busybox:1.35", "args": ["n"], "resources": SIZED}


def job(pod=None, **spec):
    template = {"spec": {"restartPolicy": "Never", "containers": [WORK]} | (pod or {})}
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": "report"},
        "spec": {"template": template} | spec,
    }


def cron_job(of=None, **spec):
    usual = {"schedule": "0 3 * * *", "timeZone": "UTC", "concurrencyPolicy": "Forbid"}
    return job() | {
        "kind": "CronJob",
        "spec": usual | {"jobTemplate": {"spec": (of or job())["spec"]}} | spec,
    }


def specs(source):
    return [each["spec"] for each in imported(source, timedelta(hours=2)).manifests]


def command(*sources, options=()):
    return CliRunner().invoke(app, ["import", "-", *options], dump_yaml(sources), catch_exceptions=False)


def test_a_job_keeps_its_pod_and_its_retries():
    memory = {
        "name": "M",
        "valueFrom": {"resourceFieldRef": {"containerName": "main", "resource": "limits.cpu"}},
    }
    proxy = {"name": "proxy", "image": "proxy", "env": [memory]}
    source = job({"containers": [WORK, proxy], "nodeSelector": {"a": "b"}}, ttlSecondsAfterFinished=90)
    task_type, task = specs(source)
    pod = task_type.pop("podTemplate")["spec"]
    assert task == {"taskType": "report", "ttlAfterFinished": "1m30s"}
    assert task_type == {
        "image": "busybox:1.35",
        "args": ["n"],
        "timeout": "2h",
        "maxAttempts": 7,
        "backoff": {"initial": "10s", "factor": 2, "max": "10m"},
    }
    assert (pod["nodeSelector"], pod["serviceAccountName"]) == ({"a": "b"}, "default")
    assert pod["containers"][0] == {"name": "task", "resources": SIZED}
    assert pod["containers"][1]["env"][0]["valueFrom"]["resourceFieldRef"]["containerName"] == "task"


def test_work_that_was_never_retried_still_is_not():
    once = job(backoffLimit=0)
    assert [specs(each)[0]["onWorkerLoss"] for each in (once, cron_job(once))] == ["Close", "Reschedule"]
    assert specs(once)[0]["maxAttempts"] == 1


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (job(), []),
        (job(completions=1, completionMode="NonIndexed", selector={"matchLabels": {}}, suspend=None), []),
        (job(parallelism=2, completions=4), ["dropped parallelism", "dropped completions"]),
        (job(completionMode="Indexed", novelty=1), ["dropped completionMode", "dropped novelty"]),
        (job(podFailurePolicy={"rules": []}), ["dropped podFailurePolicy"]),
        (job(manualSelector=True, selector={}), ["dropped manualSelector", "dropped selector"]),
        (job({"restartPolicy": "OnFailure"}), ["changed restartPolicy"]),
        (job({"containers": [WORK, WORK | {"name": "b"}]}), ["changed containers"]),
        (job({"containers": [WORK | {"resources": {}}]}), ["changed resources"]),
        (job() | {"status": {"startTime": "2030-01-01T00:00:00Z"}}, ["changed status"]),
        (
            job() | {"metadata": {"name": "a", "annotations": {"helm.sh/hook": "test"}}},
            ["changed annotations"],
        ),
        (job() | {"metadata": {"name": "a", "ownerReferences": [{"kind": "CronJob"}]}}, ["dropped kind"]),
        (cron_job(), []),
        (cron_job(concurrencyPolicy=None, timeZone=None), ["changed timeZone", "changed concurrencyPolicy"]),
        (cron_job(startingDeadlineSeconds=60), ["changed startingDeadlineSeconds"]),
        (cron_job(failedJobsHistoryLimit=9), ["dropped failedJobsHistoryLimit"]),
        (cron_job(job(ttlSecondsAfterFinished=5)), ["dropped ttlSecondsAfterFinished"]),
    ],
)
def test_what_differs_is_named_and_nothing_else(source, expected):
    notes = [f"{note.verdict} {note.place[-1]}" for note in imported(source, timedelta(hours=1)).notes]
    assert [note for note in notes if note != "changed activeDeadlineSeconds"] == expected


@pytest.mark.parametrize(
    ("schedule", "days"),
    [
        ("0 0 */10 * MON", [1, 7, 11, 14, 21, 28, 31]),
        ("0 0 15 * */6", [5, 6, 12, 13, 15, 19, 20, 26, 27]),
        ("? 0 1,* * TUE", [1, 8, 15, 22, 29]),
        ("0 0 ? * 4/3", [3, 10, 17, 24, 31]),
        ("CRON_TZ=Asia/Tokyo @monthly", [1]),
    ],
)
def test_a_schedule_keeps_the_days_that_kubernetes_gives_it(schedule, days):
    cron = CronExpression.parse(specs(cron_job(schedule=schedule))[1]["schedule"]["cron"], "")
    january = [datetime.combine(date(2030, 1, day), datetime.min.time()) for day in range(1, 32)]
    assert [at.day for at in january if cron.after(at - timedelta(seconds=1)) == at] == days


def test_manifests_go_to_the_pipe_and_notes_to_the_person():
    done = command(
        cron_job(job(parallelism=2), schedule="@every 90m", suspend=True), options=["--timeout=1h"]
    )
    task_type, task = (each.value["spec"] for each in parse_documents(done.stdout))
    assert (task_type["args"], task_type["timeout"]) == (["n"], "1h")
    assert task == {"taskType": "report", "schedule": {"interval": "90m"}, "suspend": True}
    assert "dropped: CronJob report: spec.jobTemplate.spec.parallelism: a run is one pod" in done.stderr
    assert "<stdin>:6: changed: CronJob report: spec.schedule" in done.stderr


@pytest.mark.parametrize(
    ("sources", "said"),
    [
        ([job(backoffLimit="2")], "spec.backoffLimit: Input should be a valid integer"),
        ([job({"containers": []})], "spec.template.spec.containers"),
        ([job() | {"metadata": {}}], "needs a name"),
        ([cron_job(schedule="61 * * * *")], "'61' is not a minute"),
        ([job(), cron_job()], "would replace that of <stdin>:1"),
        ([job(parallelism=2)], "parallelism"),
        ([{"apiVersion": "v1", "kind": "ConfigMap"}], "only Jobs and CronJobs"),
    ],
)
def test_a_failure_prints_nothing_that_could_be_applied(sources, said):
    done = command(*sources, options=["--strict"])
    assert (done.exit_code, done.stdout) == (1, "")
    assert said in done.stderr


def test_a_type_is_in_its_tasks_argo_cd_wave():
    wave = {"argocd.argoproj.io/sync-wave": "-1"}
    about = {"name": "migrate", "annotations": wave | {"argocd.argoproj.io/tracking-id": "the old Job"}}
    made = imported(job() | {"metadata": about}, timedelta(hours=2)).manifests
    assert [each["metadata"]["annotations"] for each in made] == [wave, wave]
