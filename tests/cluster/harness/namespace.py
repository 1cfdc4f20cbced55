"""A namespace for one test, with short ways to say the usual things."""

import json
import secrets
from datetime import UTC, datetime, timedelta

import yaml

from tests.cluster.harness.cluster import api_path, run
from tests.cluster.harness.waiting import until

FINISHED_PHASES = ("Succeeded", "Failed", "Cancelled")

# Runs until `Space.release` lets it go, and stops at once on SIGTERM.
BLOCKING_SCRIPT = "trap 'exit 143' TERM; until [ -e /tmp/go ]; do sleep 0.2; done"
READ_ATTEMPT_SCRIPT = """attempt=`sed 's/.*"attempt":\\([0-9]*\\).*/\\1/' $TREADLE_CONTEXT_FILE`"""


def result_script(**report):
    """A shell command that writes `report` to the result file."""
    return f"cat >$TREADLE_RESULT_FILE <<'END'\n{json.dumps(report)}\nEND\n"


def timed_script(work="true"):
    """Runs `work`, and reports its start and end by the node's uptime, which all pods share."""
    return (
        f"read start _ </proc/uptime; {work}; read end _ </proc/uptime; "
        'echo "{\\"result\\": [$start, $end]}" >$TREADLE_RESULT_FILE'
    )


def peak_concurrency(spans):
    return max(sum(start <= moment < end for start, end in spans) for moment, _ in spans)


def from_now(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat(timespec="milliseconds")


def parse_time(text):
    return datetime.fromisoformat(text)


def manifest(kind, name, spec, **metadata):
    return {
        "apiVersion": "treadle.dev/v1alpha1",
        "kind": kind,
        "metadata": {"name": name, **metadata},
        "spec": spec,
    }


def shell_type(name, script, **spec):
    return manifest("TaskType", name, {"image": "busybox:1.35", "command": ["sh", "-c", script], **spec})


class TaskNamespace:
    def __init__(self, api, labels=None):
        self.api = api
        self.name = f"test-{secrets.token_hex(4)}"
        api.call("POST", api_path("namespaces"), {"metadata": {"name": self.name, "labels": labels}})
        until(lambda: self.get("serviceaccounts", "default"), "the namespace's service account")

    def close(self):
        self.api.request("DELETE", api_path("namespaces", None, self.name))

    def kubectl(self, *arguments, **options):
        return run("kubectl", "--namespace", self.name, *arguments, **options)

    def apply(self, *manifests, flags=(), check=True):
        return self.kubectl("apply", *flags, "-f", "-", stdin=yaml.safe_dump_all(manifests), check=check)

    def create(self, plural, body):
        return self.api.call("POST", api_path(plural, self.name), body, fieldValidation="Strict")

    def get(self, plural, name):
        return self.api.find(api_path(plural, self.name, name))

    def patch(self, plural, name, changes):
        return self.api.call("PATCH", api_path(plural, self.name, name), changes)

    def delete(self, plural, name):
        return self.api.call("DELETE", api_path(plural, self.name, name), {"propagationPolicy": "Background"})

    def create_type(self, script="true", name="work", **spec):
        return self.create("tasktypes", shell_type(name, script, **spec))

    def submit(self, name="task", task_type="work", **spec):
        about = {"labels": spec.pop("labels")} if "labels" in spec else {}
        return self.create(
            "tasks", manifest("Task", name, ({"taskType": task_type} if task_type else {}) | spec, **about)
        )

    def edit_task(self, name="task", **spec):
        return self.patch("tasks", name, {"spec": spec})

    def edit_type(self, name="work", **spec):
        return self.patch("tasktypes", name, {"spec": spec})

    def annotate(self, key, value, name="task"):
        return self.patch("tasks", name, {"metadata": {"annotations": {key: value}}})

    def status(self, name="task", plural="tasks"):
        return self.get(plural, name)["status"]

    def statuses(self):
        return {task["metadata"]["name"]: task["status"] for task in self.api.items("tasks", self.name)}

    def wait_for_status(self, name="task", where=lambda status: True, plural="tasks", **fields):
        """Waits for a status that is up to date and has these fields, and returns it."""

        def check():
            body = self.get(plural, name)
            status = body["status"]
            current = status["observedGeneration"] == body["metadata"]["generation"]
            return current and fields.items() <= status.items() and where(status) and status

        return until(check, lambda: f"{name} to have {fields}; it has {self.status(name, plural)}")

    def wait_until_finished(self, name="task"):
        return self.wait_for_status(name, lambda status: status["phase"] in FINISHED_PHASES)

    def wait_for_success(self, name="task"):
        status = self.wait_until_finished(name)
        assert status["phase"] == "Succeeded", status
        return status

    def wait_until_working(self, name="task"):
        return self.wait_for_status(name, reason="Working")

    def wait_for_operator(self):
        """Returns once the operator has dealt with all that came before: a later Task has been through."""
        name = f"marker-{secrets.token_hex(3)}"
        self.submit(name, task_type="no-such-type")
        self.wait_for_status(name, phase="Blocked")
        self.edit_task(name, cancel=True)
        self.wait_for_status(name, phase="Cancelled")
        self.delete("tasks", name)

    def children(self, plural, task=None):
        selector = f"treadle.dev/task={task}" if task else "treadle.dev/task"
        return self.api.items(plural, self.name, labelSelector=selector)

    def live_pods(self, task=None):
        return [
            pod for pod in self.children("pods", task) if pod["status"]["phase"] in ("Pending", "Running")
        ]

    def wait_for_running_pod(self, name):
        def check():
            pod = self.get("pods", name)
            return pod["status"]["phase"] == "Running" and pod

        return until(check, lambda: f"pod {name} to run; it has {self.get('pods', name)['status']}")

    def wait_for_task_pod(self, name="task"):
        """The pod of the attempt that is at work."""
        job = self.wait_until_working(name)["claim"]["job"]
        return self.api.items("pods", self.name, labelSelector=f"treadle.dev/job={job}")[0]

    def unblock(self, name="task", pod=None):
        # The container may end before the command's own exit is reported.
        self.kubectl(
            "exec",
            (pod or self.wait_for_task_pod(name))["metadata"]["name"],
            "--",
            "touch",
            "/tmp/go",
            check=False,
        )

    def evict(self, pod):
        eviction = {
            "apiVersion": "policy/v1",
            "kind": "Eviction",
            "metadata": {"name": pod["metadata"]["name"]},
        }
        self.api.call("POST", api_path("pods", self.name, pod["metadata"]["name"], "eviction"), eviction)

    def count_started_pods(self):
        """How many pods' work has ever started here, by the kubelet's Events, which outlive the pods."""
        started = self.api.items("events", self.name, fieldSelector="reason=Started")
        return sum(event["involvedObject"].get("fieldPath") == "spec.containers{task}" for event in started)

    def started_exactly(self, times):
        until(lambda: self.count_started_pods() >= times, f"the start of {times} pods to be on record")
        return self.count_started_pods() == times

    def wait_for_event(self, reason, name="task"):
        selector = f"involvedObject.kind=Task,involvedObject.name={name},reason={reason}"
        return until(
            lambda: self.api.items("events", self.name, fieldSelector=selector), f"a {reason} Event"
        )[0]
