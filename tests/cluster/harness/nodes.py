"""More nodes for the cluster, and ways to lose them."""

from tests.cluster.harness.cluster import api_path, run

# kind cannot add nodes under other names than these.
EXTRA_NODES = ("treadle-worker", "treadle-worker2")


def on_node(name):
    """The part of a pod's spec that keeps it on that node."""
    return {"nodeSelector": {"kubernetes.io/hostname": name}}


class Nodes:
    """`names` starts with the node of the control plane, which cannot be lost."""

    def __init__(self, api):
        self._api = api
        present = sorted(api.items("nodes", None), key=lambda node: node["metadata"]["creationTimestamp"])
        self.names = [present[0]["metadata"]["name"]]
        for name in EXTRA_NODES:
            # A run that was interrupted may have left it.
            run("hack/cluster", "node", "remove", name, check=False)

    def add(self, name):
        self.names.append(name)
        self._change("add", name)

    def kill(self, name):
        self._change("kill", name)

    def cut(self, name):
        self._change("cut", name)

    def restore(self, name):
        self._change("restore", name)

    def remove(self, name):
        self._change("remove", name)
        self.names.remove(name)

    def kubelet_answers(self, name):
        where = api_path("nodes", None, name, "proxy", "healthz")
        return not run("kubectl", "get", "--raw", where, "--request-timeout=2s", check=False).returncode

    def close(self):
        for name in self.names[1:]:
            self.remove(name)

    def _change(self, how, name):
        run("hack/cluster", "node", how, name)
