"""A log file on one node, in which handlers record what they do, independently of Treadle."""

from tests.cluster.harness.nodes import on_node
from tests.cluster.harness.workers import create_handlers_config_map, handlers_pod_spec


class WorkLog:
    """Pods that are built from `pod_spec` have the log at /record/record, and can import the handlers."""

    def __init__(self, namespace):
        self._namespace = namespace
        create_handlers_config_map(namespace)
        script = "cd /record; trap 'rm *; exit' TERM; touch record; chmod 666 record; sleep 9999 & wait"
        self._placement = {}
        spec = self.pod_spec(name="recorder", image="busybox:1.35", command=["sh", "-c", script])
        namespace.create("pods", {"metadata": {"name": "recorder"}, "spec": spec})
        self._placement = on_node(namespace.wait_for_running_pod("recorder")["spec"]["nodeName"])

    def pod_spec(self, **container):
        folder = {"path": f"/run/treadle-records/{self._namespace.name}", "type": "DirectoryOrCreate"}
        spec = handlers_pod_spec() | self._placement
        spec["volumes"].append({"name": "record", "hostPath": folder})
        (task,) = spec["containers"]
        task["env"].append({"name": "RECORD", "value": "/record"})
        task["volumeMounts"].append({"name": "record", "mountPath": "/record"})
        # With their default request, a few workers would fill a small node.
        task.update(resources={"requests": {"cpu": "25m"}}, **container)
        return spec

    def read(self):
        return self._namespace.kubectl("exec", "recorder", "--", "cat", "/record/record").stdout

    def touch(self, name):
        self._namespace.kubectl("exec", "recorder", "--", "touch", f"/record/{name}")
