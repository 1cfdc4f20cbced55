"""How a pool shrinks when the API server fails."""

from tests.simulation.cluster import SimulatedCluster
from tests.simulation.faulty_store import FaultyStore
from tests.simulation.workload import TYPE_SPECS
from treadle.kube.client import KubeError
from treadle.kube.resources import PODS


def test_an_idle_worker_is_deleted_even_if_the_first_request_fails(monkeypatch):
    async def fail_once(*_arguments, **_options):
        monkeypatch.undo()
        raise KubeError("the request was lost")

    with SimulatedCluster(seed=0) as cluster:
        cluster.users.apply_type("pool-rated", TYPE_SPECS["pool-rated"])
        cluster.users.apply_task("once", {}, {"taskType": "pool-rated"})
        cluster.add_replica()
        cluster.timeline.run_for(12)
        assert len(cluster.nodes.live_workers()) == 1

        monkeypatch.setattr(FaultyStore, "delete", fail_once)
        cluster.timeline.run_for(60)
        assert FaultyStore.delete is not fail_once
        assert not cluster.api_server.objects[PODS]
