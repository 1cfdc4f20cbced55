"""Tests Tasks on three nodes, the network between the nodes, and the ways in which a node can fail."""

from functools import partial

from tests.cluster.harness.cluster import CHART, OPERATOR_NAMESPACE, api_path, run
from tests.cluster.harness.nodes import on_node
from tests.cluster.harness.release import operator_pods
from tests.cluster.harness.waiting import until, until_equal
from tests.cluster.harness.workers import (
    create_handler_type,
    unblock_handler,
    wait_until_handler_runs,
    worker_pods,
)
from treadle.worker.protocol import PORT

# Serves the name of its node over HTTP, and appends the time to /tmp/ticks for as long as it runs.
SERVER = (
    "trap exit TERM; cd /tmp; echo $NODE >node; httpd -p 8080; "
    "while sleep 0.2; do cut -d' ' -f1 /proc/uptime >>ticks; done"
)


def start_servers(namespace, nodes, labels=None, prefix="server"):
    """Starts a server on each node, behind a Service that is named after the node. Returns pods by node."""
    for node in nodes:
        metadata = {"name": f"{prefix}-{node}", "labels": {"server": f"{prefix}-{node}"} | (labels or {})}
        container = {
            "name": "server",
            "image": "busybox:1.35",
            "command": ["sh", "-c", SERVER],
            "env": [{"name": "NODE", "value": node}],
        }
        namespace.create(
            "pods", {"metadata": metadata, "spec": {"containers": [container], "nodeName": node}}
        )
        service = {"selector": {"server": metadata["name"]}, "ports": [{"port": 80, "targetPort": 8080}]}
        namespace.create("services", {"metadata": {"name": f"{prefix}-on-{node}"}, "spec": service})
    return {node: namespace.wait_for_running_pod(f"{prefix}-{node}") for node in nodes}


def execute(pod, *command):
    metadata = pod["metadata"]
    return run("kubectl", "exec", "-n", metadata["namespace"], metadata["name"], "--", *command, check=False)


def fetch(pod, host):
    return execute(pod, "timeout", "2", "wget", "-qO-", f"http://{host}/node").stdout.strip()


def try_connections(pod, targets):
    """Connects from `pod` to each (pod, port), and returns "accepted", "refused" or "dropped" for each."""
    script = "".join(
        f'(timeout 2 nc {target["status"]["podIP"]} {port} -e true; echo "{number} $?") & '
        for number, (target, port) in enumerate(targets)
    )
    codes = sorted(
        tuple(map(int, line.split()))
        for line in execute(pod, "sh", "-c", f"{script} wait").stdout.splitlines()
    )
    assert len(codes) == len(targets)
    return [{0: "accepted", 1: "refused", 143: "dropped"}[code] for _, code in codes]


def test_jobs_and_pools_run_on_each_of_three_nodes(namespace, nodes):
    assert len(nodes.names) == 3
    for node in nodes.names:
        namespace.create_type(name=f"job-{node}", podTemplate={"spec": on_node(node)})
        create_handler_type(namespace, "return_value", name=f"pool-{node}", node=node)
        namespace.submit(f"job-{node}", task_type=f"job-{node}")
        namespace.submit(f"pool-{node}", task_type=f"pool-{node}", params={"value": node})
    for node in nodes.names:
        assert namespace.wait_for_success(f"pool-{node}")["result"] == node
        namespace.wait_for_success(f"job-{node}")
        assert [pod["spec"]["nodeName"] for pod in namespace.children("pods", f"job-{node}")] == [node]
    assert sorted(pod["spec"]["nodeName"] for pod in worker_pods(namespace)) == sorted(nodes.names)


def test_pods_reach_each_other_by_address_and_by_the_name_of_a_service(namespace, nodes):
    servers = start_servers(namespace, nodes.names)
    for client in servers.values():
        for node, server in servers.items():
            until_equal(partial(fetch, client, f"{server['status']['podIP']}:8080"), node)
            until_equal(partial(fetch, client, f"server-on-{node}"), node)
        until_equal(partial(fetch, client, f"server-on-{node}.{namespace.name}.svc.cluster.local"), node)


def test_the_charts_network_policy_lets_only_the_operator_reach_workers(namespace, nodes):
    near, far, _ = nodes.names
    for node in (near, far):
        create_handler_type(namespace, "return_value", name=node, node=node, pool={"minWorkers": 1})
    others = start_servers(namespace, (near, far))
    # The lookalike pod has the operator's labels, but is not in the operator's namespace.
    labels = operator_pods(namespace.api)[0]["metadata"]["labels"]
    clients = [*others.values(), *start_servers(namespace, [far], labels, "lookalike").values()]
    for node in (near, far):
        namespace.submit(f"before-{node}", task_type=node)
        namespace.wait_for_success(f"before-{node}")
    to_workers = [(pod, PORT) for pod in worker_pods(namespace)]
    assert [try_connections(client, to_workers) for client in clients] == [["accepted"] * 2] * 3

    values = f"networkPolicy.enabled=true,networkPolicy.namespaces={{{namespace.name}}}"
    only = "--show-only=templates/network-policy.yaml"
    policy = run("helm", "template", "treadle", CHART, "-n", OPERATOR_NAMESPACE, "--set", values, only).stdout
    namespace.kubectl("apply", "-f", "-", stdin=policy)
    hint = "connections to be dropped. Has `hack/cluster enforce-network-policies` been run?"
    to_others = [(pod, 8080) for pod in others.values()]
    for client in clients:
        until(
            lambda client=client: (
                try_connections(client, to_workers + to_others)
                == ["dropped", "dropped", "accepted", "accepted"]
            ),
            hint,
        )

    # A policy applies only to new connections, so the operator must be made to connect to new workers.
    old = {pod["metadata"]["name"] for pod in worker_pods(namespace)}
    for name in old:
        namespace.delete("pods", name)
    until(
        lambda: old.isdisjoint(pod["metadata"]["name"] for pod in worker_pods(namespace)),
        "the old workers to be deleted",
    )
    for node in (near, far):
        namespace.submit(f"after-{node}", task_type=node)
    for node in (near, far):
        namespace.wait_for_success(f"after-{node}")


def test_a_node_that_is_cut_off_keeps_its_pods_running(namespace, nodes):
    first, lost, other = nodes.names
    servers = start_servers(namespace, nodes.names)
    nodes.cut(lost)
    cut_at = float(execute(servers[first], "cat", "/proc/uptime").stdout.split()[0])
    for node in (first, other):
        targets = [(servers[lost], 8080), (servers[first if node == other else other], 8080)]
        assert try_connections(servers[node], targets) == ["dropped", "accepted"]
    assert not nodes.kubelet_answers(lost)
    restored_at = float(execute(servers[first], "cat", "/proc/uptime").stdout.split()[0])

    nodes.restore(lost)
    until(lambda: nodes.kubelet_answers(lost), "the kubelet")
    until_equal(partial(fetch, servers[other], f"server-on-{lost}"), lost)
    ticks = map(float, execute(servers[lost], "cat", "/tmp/ticks").stdout.split())
    assert any(cut_at < tick < restored_at for tick in ticks)


def test_killing_a_node_loses_only_the_work_on_that_node(namespace, nodes):
    first, lost, other = nodes.names
    servers = start_servers(namespace, nodes.names)
    for node in (lost, other):
        create_handler_type(namespace, "block_until_file", name=node, node=node, onWorkerLoss="Close")
        namespace.submit(node, task_type=node)
    for node in (lost, other):
        wait_until_handler_runs(namespace, node)

    nodes.kill(lost)
    assert try_connections(servers[other], [(servers[lost], 8080), (servers[first], 8080)]) == [
        "dropped",
        "accepted",
    ]
    # Kubernetes has not noticed yet.
    assert namespace.get("pods", f"server-{lost}")["status"] == servers[lost]["status"]

    nodes.restore(lost)

    def restarts(node):
        return namespace.get("pods", f"server-{node}")["status"]["containerStatuses"][0]["restartCount"]

    until(lambda: restarts(lost) == 1, "the node to start its pod again")
    until_equal(partial(fetch, servers[other], f"server-on-{lost}"), lost)
    assert namespace.wait_until_finished(lost)["reason"] == "WorkerLost"
    unblock_handler(namespace, other)
    assert namespace.wait_for_success(other)["attempts"] == 1
    assert (restarts(first), restarts(other)) == (0, 0)


def test_a_node_that_is_removed_leaves_nothing_behind(namespace, nodes):
    first, _, last = nodes.names
    start_servers(namespace, [last])
    nodes.remove(last)
    assert namespace.api.find(api_path("nodes", None, last)) is None
    assert namespace.api.items("pods", None, fieldSelector=f"spec.nodeName={last}") == []

    for arguments, message in (
        (("kill", last), f"there is no node {last}"),
        (("kill", first), "runs the control plane"),
        (("add", nodes.names[1]), "exists already"),
        (("add", "../Node"), "not a valid node name"),
    ):
        refusal = run("hack/cluster", "node", *arguments, check=False)
        assert (refusal.returncode, message in refusal.stderr) == (1, True), refusal.stderr
