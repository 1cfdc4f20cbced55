"""The things that are done to the cluster. Each returns when it is undone, and notes whom it harmed."""

import json
import time

from tests.chaos.checker import Harm
from tests.cluster.harness.cluster import OPERATOR_NAMESPACE, run
from tests.cluster.harness.release import deploy, operator_pods
from tests.cluster.harness.waiting import until

# Past the silence after which a worker is given up.
_WORKER_AWAY = 13
_DRAIN = 25
_FLOW = "flowcontrol.apiserver.k8s.io/v1"
_REFUSE_THE_OPERATOR = [
    {
        "apiVersion": _FLOW,
        "kind": "PriorityLevelConfiguration",
        "metadata": {"name": "treadle-chaos"},
        "spec": {
            "type": "Limited",
            "limited": {
                "nominalConcurrencyShares": 0,
                "borrowingLimitPercent": 0,
                "limitResponse": {"type": "Reject"},
            },
        },
    },
    {
        "apiVersion": _FLOW,
        "kind": "FlowSchema",
        "metadata": {"name": "treadle-chaos"},
        "spec": {
            "priorityLevelConfiguration": {"name": "treadle-chaos"},
            "matchingPrecedence": 50,
            "rules": [
                {
                    "subjects": [
                        {
                            "kind": "ServiceAccount",
                            "serviceAccount": {"name": "treadle", "namespace": OPERATOR_NAMESPACE},
                        }
                    ],
                    "resourceRules": [
                        {
                            "verbs": ["*"],
                            "apiGroups": ["*"],
                            "resources": ["*"],
                            "namespaces": ["*"],
                            "clusterScope": True,
                        }
                    ],
                }
            ],
        },
    },
]


class Faults:
    def __init__(self, namespace, outside, values, lease_seconds, chance):
        self.harms = []
        self._namespace, self._outside, self._values, self._chance = namespace, outside, values, chance
        self._past_the_lease = lease_seconds + 3

    def kill_replica(self):
        _cluster("signal", "KILL", self._owner())

    def freeze_replica(self):
        _for_a_while("freeze", "thaw", self._owner(), self._past_the_lease)

    def freeze_replica_briefly(self):
        _for_a_while("freeze", "thaw", self._owner(), 2)

    def cut_off_replica(self):
        _for_a_while("cut", "mend", self._owner(), self._past_the_lease)

    def evict_replica(self):
        pod = self._chance.choice(_running(operator_pods(self._namespace.api)))
        run("kubectl", "delete", "pod", "-n", OPERATOR_NAMESPACE, pod["metadata"]["name"], "--wait=false")

    def kill_worker(self):
        _cluster("signal", "KILL", _container(self._victim("treadle.dev/pool", 2)))

    def freeze_worker(self):
        pod = self._victim("treadle.dev/pool", _WORKER_AWAY + 10, cut_off=True)
        _for_a_while("freeze", "thaw", _container(pod), _WORKER_AWAY)

    def cut_off_worker(self):
        pod = self._victim("treadle.dev/pool", _WORKER_AWAY + 10, cut_off=True)
        _for_a_while("cut", "mend", _container(pod), _WORKER_AWAY)

    def evict_worker(self):
        self._namespace.evict(self._victim("treadle.dev/pool", _DRAIN))

    def evict_job(self):
        self._namespace.evict(self._victim("treadle.dev/job", _DRAIN))

    def kill_external_worker(self):
        now = time.time()
        self.harms.append(Harm(self._outside.replace(), now, time.time() + 1))

    def restart_api_server(self):
        _cluster("restart", "apiserver")

    def restart_etcd(self):
        _cluster("restart", "etcd")
        until(lambda: not run("kubectl", "get", "--raw", "/readyz", check=False).returncode, "the API server")

    def keep_the_api_away(self):
        _for_a_while("stop", "start", "apiserver", 120)

    def compact_etcd(self):
        _cluster("compact")

    def refuse_with_429(self):
        manifests = json.dumps({"apiVersion": "v1", "kind": "List", "items": _REFUSE_THE_OPERATOR})
        before = self._refusals()
        run("kubectl", "apply", "-f", "-", stdin=manifests)
        try:
            until(lambda: self._refusals() > before, "the API server to refuse the operator")
            time.sleep(self._past_the_lease / 2)
        finally:
            run("kubectl", "delete", "-f", "-", stdin=manifests)

    def upgrade(self):
        deploy(
            self._namespace.api, 3, *self._values, f"--set-string=podAnnotations.upgraded={time.time_ns()}"
        )

    def _refusals(self):
        lines = self._namespace.api.request("GET", "/metrics").text.splitlines()
        refused = (line for line in lines if line.startswith("apiserver_flowcontrol_rejected_requests_total"))
        return sum(float(line.split()[-1]) for line in refused if "treadle-chaos" in line)

    def _owner(self):
        """The container of a replica that has one of the queues."""

        def owners():
            leases = self._namespace.api.items(
                "leases", OPERATOR_NAMESPACE, labelSelector="treadle.dev/lease=queue"
            )
            holders = [
                lease["spec"]["holderIdentity"]
                for lease in leases
                if self._namespace.name in lease["metadata"]["name"]
            ]
            pods = _running(operator_pods(self._namespace.api))
            return [
                pod for pod in pods if any(holder.startswith(pod["metadata"]["name"]) for holder in holders)
            ]

        return _container(self._chance.choice(until(owners, "an owner")))

    def _victim(self, label, seconds, cut_off=False):
        pods = until(
            lambda: _running(self._namespace.api.items("pods", self._namespace.name, labelSelector=label)),
            label,
        )
        pod = self._chance.choice(pods)
        self.harms.append(Harm(pod["metadata"]["name"], time.time(), time.time() + seconds, cut_off))
        return pod


def _cluster(*arguments):
    run("hack/cluster", *arguments)


def _for_a_while(do, undo, subject, seconds):
    _cluster(do, subject)
    try:
        # The length is the fault.
        time.sleep(seconds)
    finally:
        # A container may have been killed meanwhile.
        run("hack/cluster", undo, subject, check=undo == "start")


def _main_status(pod):
    statuses = pod["status"].get("containerStatuses", ())
    return next((status for status in statuses if status["name"] in ("task", "operator")), {"state": {}})


def _running(pods):
    return [
        pod
        for pod in pods
        if "running" in _main_status(pod)["state"] and "deletionTimestamp" not in pod["metadata"]
    ]


def _container(pod):
    return _main_status(pod)["containerID"]
