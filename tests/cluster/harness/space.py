"""A namespace for one test, with short ways to say the usual things."""

import json
import secrets
from datetime import UTC, datetime, timedelta

import yaml

from tests.cluster.harness.cluster import path, run
from tests.cluster.harness.waiting import until

FINISHED = ("Succeeded", "Failed", "Cancelled")

# Runs until `Space.release` lets it go, and stops at once on SIGTERM.
GATE = "trap 'exit 143' TERM; until [ -e /tmp/go ]; do sleep 0.2; done"
ATTEMPT = """attempt=`sed 's/.*"attempt":\\([0-9]*\\).*/\\1/' $TREADLE_CONTEXT_FILE`"""


def reporting(**report):
    """A shell command that writes `report` to the result file."""
    return f"cat >$TREADLE_RESULT_FILE <<'END'\n{json.dumps(report)}\nEND\n"


def timed(work="true"):
    """Runs `work`, and reports its start and end by the node's uptime, which all pods share."""
    return (
        f"read start _ </proc/uptime; {work}; read end _ </proc/uptime; "
        'echo "{\\"result\\": [$start, $end]}" >$TREADLE_RESULT_FILE'
    )


def most_at_once(spans):
    return max(sum(start <= moment < end for start, end in spans) for moment, _ in spans)


def soon(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat(timespec="milliseconds")


def when(text):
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


class Space:
    def __init__(self, api, labels=None):
        self.api = api
        self.name = f"test-{secrets.token_hex(4)}"
        api.call("POST", path("namespaces"), {"metadata": {"name": self.name, "labels": labels}})
        until(lambda: self.get("serviceaccounts", "default"), "the namespace's service account")

    def close(self):
        self.api.request("DELETE", path("namespaces", None, self.name))

    def kubectl(self, *arguments, **options):
        return run("kubectl", "--namespace", self.name, *arguments, **options)

    def apply(self, *manifests, flags=(), check=True):
        return self.kubectl("apply", *flags, "-f", "-", stdin=yaml.safe_dump_all(manifests), check=check)

    def create(self, plural, body):
        return self.api.call("POST", path(plural, self.name), body, fieldValidation="Strict")

    def get(self, plural, name):
        return self.api.find(path(plural, self.name, name))

    def patch(self, plural, name, changes):
        return self.api.call("PATCH", path(plural, self.name, name), changes)

    def delete(self, plural, name):
        return self.api.call("DELETE", path(plural, self.name, name), {"propagationPolicy": "Background"})

    def define(self, script="true", name="work", **spec):
        return self.create("tasktypes", shell_type(name, script, **spec))

    def submit(self, name="task", of="work", **spec):
        about = {"labels": spec.pop("labels")} if "labels" in spec else {}
        return self.create("tasks", manifest("Task", name, ({"taskType": of} if of else {}) | spec, **about))

    def edit(self, name="task", **spec):
        return self.patch("tasks", name, {"spec": spec})

    def edit_type(self, name="work", **spec):
        return self.patch("tasktypes", name, {"spec": spec})

    def annotate(self, key, value, name="task"):
        return self.patch("tasks", name, {"metadata": {"annotations": {key: value}}})

    def status(self, name="task", plural="tasks"):
        return self.get(plural, name)["status"]

    def statuses(self):
        return {task["metadata"]["name"]: task["status"] for task in self.api.items("tasks", self.name)}

    def reaches(self, name="task", where=lambda status: True, plural="tasks", **fields):
        """Waits for a status that is up to date and has these fields, and returns it."""

        def check():
            body = self.get(plural, name)
            status = body["status"]
            current = status["observedGeneration"] == body["metadata"]["generation"]
            return current and fields.items() <= status.items() and where(status) and status

        return until(check, lambda: f"{name} to have {fields}; it has {self.status(name, plural)}")

    def finishes(self, name="task"):
        return self.reaches(name, lambda status: status["phase"] in FINISHED)

    def succeeds(self, name="task"):
        status = self.finishes(name)
        assert status["phase"] == "Succeeded", status
        return status

    def works(self, name="task"):
        return self.reaches(name, reason="Working")

    def settle(self):
        """Returns once the operator has dealt with all that came before: a later Task has been through."""
        name = f"marker-{secrets.token_hex(3)}"
        self.submit(name, of="no-such-type")
        self.reaches(name, phase="Blocked")
        self.edit(name, cancel=True)
        self.reaches(name, phase="Cancelled")
        self.delete("tasks", name)

    def children(self, plural, task=None):
        selector = f"treadle.dev/task={task}" if task else "treadle.dev/task"
        return self.api.items(plural, self.name, labelSelector=selector)

    def live_pods(self, task=None):
        return [
            pod for pod in self.children("pods", task) if pod["status"]["phase"] in ("Pending", "Running")
        ]

    def running_pod(self, name):
        def check():
            pod = self.get("pods", name)
            return pod["status"]["phase"] == "Running" and pod

        return until(check, lambda: f"pod {name} to run; it has {self.get('pods', name)['status']}")

    def pod(self, name="task"):
        """The pod of the attempt that is at work."""
        job = self.works(name)["claim"]["job"]
        return self.api.items("pods", self.name, labelSelector=f"treadle.dev/job={job}")[0]

    def release(self, name="task", pod=None):
        # The container may end before the command's own exit is reported.
        self.kubectl(
            "exec", (pod or self.pod(name))["metadata"]["name"], "--", "touch", "/tmp/go", check=False
        )

    def evict(self, pod):
        eviction = {
            "apiVersion": "policy/v1",
            "kind": "Eviction",
            "metadata": {"name": pod["metadata"]["name"]},
        }
        self.api.call("POST", path("pods", self.name, pod["metadata"]["name"], "eviction"), eviction)

    def pods_started(self):
        """How many pods' work has ever started here, by the kubelet's Events, which outlive the pods."""
        started = self.api.items("events", self.name, fieldSelector="reason=Started")
        return sum(event["involvedObject"].get("fieldPath") == "spec.containers{task}" for event in started)

    def ran(self, times):
        until(lambda: self.pods_started() >= times, f"the start of {times} pods to be on record")
        return self.pods_started() == times

    def event(self, reason, name="task"):
        selector = f"involvedObject.kind=Task,involvedObject.name={name},reason={reason}"
        return until(
            lambda: self.api.items("events", self.name, fieldSelector=selector), f"a {reason} Event"
        )[0]
