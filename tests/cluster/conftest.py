"""Tests on a real cluster. Each gets its operator from one of four fixtures:

`space`     a namespace served by the Helm release, with two replicas
`replicas`  local processes to kill, freeze and cut off, serving the namespace `bare`
`alone`     the whole cluster, to upgrade, uninstall or restart things in
`nodes`     the whole cluster with two more nodes, which the tests of one file share; use it with `space`
"""

import os
from contextlib import ExitStack, closing, nullcontext

import pytest

from tests.cluster.harness.cluster import KUBECONFIG, ROOT, Api, run
from tests.cluster.harness.nodes import EXTRA_NODES, Nodes
from tests.cluster.harness.proxy import Proxy
from tests.cluster.harness.release import release_in
from tests.cluster.harness.replicas import Replicas
from tests.cluster.harness.space import Space
from tests.cluster.harness.workers import ExternalWorkers


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each change of the release's state is a rollout, so tests that share one go together.

    `make test` first runs those that need the cluster alone in one process, and those that need no release
    in another. Then it runs those marked `shared`, several at a time.
    """
    order = ("alone", "nodes", None, "space", "bare")
    items.sort(key=lambda item: order.index(next((f for f in order if f in item.fixturenames), None)))
    for item in items:
        if "nodes" in item.fixturenames and {"alone", "bare"} & set(item.fixturenames):
            raise pytest.UsageError(f"{item.nodeid} would wait for itself: use `nodes` only with `space`")
        if {"nodes", "alone"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group("alone"))
        elif {"space", "bare"} & set(item.fixturenames):
            item.add_marker(pytest.mark.shared)


@pytest.fixture(scope="session")
def api():
    # The API server is not asked: a test in another process may have stopped it.
    if (
        not (KUBECONFIG.exists() and (ROOT / ".cluster/image-id").exists())
        or run("hack/cluster", "running", check=False).returncode
    ):
        pytest.fail("No cluster. `make test` sets one up; `make test-unit` needs none.", pytrace=False)
    api = Api()
    with api.session:
        yield api


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


class Spaces(ExitStack):
    """Closed while the release is still held, since the next test may stop the API server."""

    def __init__(self, api):
        super().__init__()
        self._api = api

    def __call__(self, **options):
        return self.enter_context(closing(Space(self._api, **options)))


@pytest.fixture
def new_space(api):
    return Spaces(api)


@pytest.fixture
def space(api, shared_folder, new_space, request):
    # The `nodes` fixture holds the release already.
    held = nullcontext() if "nodes" in request.fixturenames else release_in("installed", api, shared_folder)
    with held, new_space:
        yield new_space(labels={"unchecked": "yes"} if request.node.get_closest_marker("unchecked") else None)


@pytest.fixture
def bare(api, shared_folder, new_space):
    with release_in("idle", api, shared_folder), new_space:
        yield new_space()


@pytest.fixture
def replicas(bare, tmp_path):
    replicas = Replicas(bare, tmp_path)
    yield replicas
    replicas.close()


@pytest.fixture
def alone(api, shared_folder, new_space):
    with release_in("installed", api, shared_folder, alone=True), new_space:
        yield new_space()


@pytest.fixture(scope="module")
def three_nodes(api, shared_folder):
    with release_in("installed", api, shared_folder, alone=True), closing(Nodes(api)) as nodes:
        yield nodes


@pytest.fixture
def nodes(three_nodes):
    """Each test starts with all three running, whatever the one before did to them."""
    for name in EXTRA_NODES:
        if name in three_nodes.names:
            three_nodes.restore(name)
        else:
            three_nodes.add(name)
    return three_nodes


@pytest.fixture
def proxy(space, tmp_path):
    """For a client."""
    with closing(Proxy(space.api.configuration)) as proxy:
        proxy.kubeconfig = proxy.write_kubeconfig(tmp_path)
        yield proxy


@pytest.fixture
def external_workers(tmp_path):
    workers = ExternalWorkers(tmp_path)
    yield workers
    workers.close()
