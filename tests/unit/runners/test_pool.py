"""The worker template of a pool, and when the operator gives up on a silent worker."""

from unittest.mock import Mock

from tests.unit.builders import make_task_type
from treadle.api.settings import Settings
from treadle.runners.pool.manifest import WorkerTemplate
from treadle.runners.pool.remote_worker import RemoteWorker


def test_only_what_is_in_a_workers_pod_makes_a_new_revision():
    def revision(**spec):
        return WorkerTemplate.build(
            make_task_type(runner="Pool", **{"handler": "a:b"} | spec), Settings(), "secret"
        ).revision

    assert revision() == revision(timeout="1h", cost=3, pool={"maxWorkers": 9, "idleTimeout": "1h"})
    changes = ({"image": "other:1"}, {"handler": "a:c"}, {"queue": "other"}, {"pool": {"capacity": 2}}, {})
    assert len({revision(**change) for change in changes}) == len(changes)


def worker_silent_for(seconds, has_reported=False, final_check_tick=6):
    worker = RemoteWorker(Mock(exit_cause=None), Mock(), Mock(), Mock(), Mock())
    worker.connection = Mock(
        silent_seconds=seconds, final_check_tick=final_check_tick, last_error="no answer"
    )
    worker.has_reported = has_reported
    return worker


def is_lost(worker, *others):
    return worker.unreachable_cause(among=[worker, *others]) is not None


def test_a_worker_is_lost_only_after_a_final_check_that_began_while_the_api_server_was_reachable():
    worker = worker_silent_for(25, has_reported=True, final_check_tick=None)
    assert worker.needs_final_check(among=[worker])
    assert not is_lost(worker)
    worker.start_final_check()
    worker.connection.silent_seconds += 3
    assert not is_lost(worker)
    worker.connection.silent_seconds += 1
    assert is_lost(worker)


def test_an_owner_that_has_reached_none_of_its_workers_gives_them_longer():
    assert is_lost(worker_silent_for(10))
    assert is_lost(worker_silent_for(10), worker_silent_for(10, has_reported=True))
    assert not is_lost(worker_silent_for(59), worker_silent_for(59))
    assert is_lost(worker_silent_for(60), worker_silent_for(60))
