"""A folder on one node in which work keeps its own record, apart from anything that Treadle stores."""

from tests.cluster.harness.nodes import on_node
from tests.cluster.harness.workers import create_handlers_config_map


class WorkLog:
    """Pods that are made from `pod_spec` have the folder at /record, and can import the test handlers."""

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
        volumes = [
            {"name": "record", "hostPath": folder},
            {"name": "handlers", "configMap": {"name": "handlers"}},
        ]
        shared = {
            "name": "task",
            "env": [{"name": "PYTHONPATH", "value": "/handlers"}, {"name": "RECORD", "value": "/record"}],
            "volumeMounts": [{"name": each["name"], "mountPath": f"/{each['name']}"} for each in volumes],
            # At their usual size, a few workers fill a small node.
            "resources": {"requests": {"cpu": "25m"}},
        }
        return {"containers": [shared | container], "volumes": volumes, **self._placement}

    def read(self):
        return self._namespace.kubectl("exec", "recorder", "--", "cat", "/record/record").stdout

    def touch(self, name):
        self._namespace.kubectl("exec", "recorder", "--", "touch", f"/record/{name}")
