from datetime import timedelta
from unittest.mock import Mock

import pytest

from tests.unit.builders import QUEUE, START, a_type, after
from tests.unit.test_queues import line_of, ticket
from treadle.api.settings import DefaultPool, Settings
from treadle.api.task_status import Cause
from treadle.core.pools import Health, Member, Scaling, Stage, scale, shape_of
from treadle.core.queues import Berths, Limit, Room, Share, plan
from treadle.runners.pool.manifest import Blueprint
from treadle.runners.pool.worker import Worker

SHAPE = DefaultPool(capacity=4, max_workers=3, idle_timeout=timedelta(seconds=60))
PROVEN = Health(proven=True)
CRASH = Cause(reason="WorkerCrashed", message="exit 1")


def busy(name):
    return Member(name, Stage.READY, None)


def idle(name, since=0, stage=Stage.READY):
    return Member(name, stage, after(since))


def rooms(*workers, types=("work",)):
    return {kind: Room(berths=Berths("pool", 4, workers)) for kind in types}


def test_attempts_are_packed_onto_the_first_worker_with_room():
    line = line_of(a=ticket(cost=2), b=ticket(cost=2), c=ticket(cost=9), d=ticket())
    result = plan(line, 80, [Share("x", QUEUE, "work", 1, worker="one")], rooms("one", "two", "three"))
    assert result.start == {"a": "one", "b": "two", "c": "three", "d": "one"}


def test_a_full_pool_holds_up_its_guests_but_no_other_type():
    line = line_of(big=ticket(cost=4), guest=ticket("guest"), job=ticket("job"))
    result = plan(
        line, 80, [Share("x", QUEUE, "work", 1, worker="one")], rooms("one", types=("work", "guest"))
    )
    assert (result.start, result.held_back) == (
        {"job": None},
        {"work": Limit.WORKERS, "guest": Limit.WORKERS},
    )


def test_the_backlog_is_only_what_other_limits_would_let_start():
    line, empty = line_of(**{str(i): ticket(cost=2) for i in range(50)}), Berths("pool", 4, vacancies=3)
    assert plan(line, 80, [], {"work": Room(berths=empty)}).backlog == {"pool": [2] * 6}
    assert plan(line, 6, [], {"work": Room(berths=empty)}).backlog == {"pool": [2] * 3}
    assert plan(line, 80, [], {"work": Room(concurrency=1, berths=empty)}).backlog == {"pool": [2]}


@pytest.mark.parametrize(("can_grow", "started"), [(True, []), (False, ["job"])])
def test_room_is_kept_for_a_task_whose_worker_is_coming_unless_the_pool_is_broken(can_grow, started):
    line = line_of(pooled=ticket(cost=2, priority=100), job=ticket("job", cost=2, priority=1))
    result = plan(line, 2, [], {"work": Room(berths=Berths("pool", 4, vacancies=1, can_grow=can_grow))})
    assert (list(result.start), result.backlog, result.held_back["work"]) == (
        started,
        {"pool": [2]},
        Limit.WORKERS,
    )


@pytest.mark.parametrize(
    ("members", "waiting", "health", "add"),
    [
        ([], [], PROVEN, 0),
        ([], [2] * 20, Health(), 1),
        ([idle("a", stage=Stage.STARTING)], [2] * 20, Health(), 0),
        ([busy("a")], [2, 2], PROVEN, 1),
        ([busy("a")], [2] * 20, PROVEN, 2),
        ([busy("a"), idle("b", stage=Stage.STARTING)], [2, 2], PROVEN, 0),
        ([Member("old", Stage.DRAINING, None)] * 3, [9], PROVEN, 1),
    ],
)
def test_workers_are_added_for_the_backlog(members, waiting, health, add):
    assert scale(SHAPE, members, waiting, health, START) == Scaling(add=add)


def test_only_long_idle_workers_go_newest_first_down_to_the_minimum():
    members = [idle("a"), busy("b"), idle("c")]
    assert scale(SHAPE, members, [], PROVEN, after(59)).remove == ()
    assert scale(SHAPE, members, [], PROVEN, after(60)).remove == ("c", "a")
    assert scale(SHAPE.but(min_workers=2), members, [], PROVEN, after(60)).remove == ("c",)
    assert scale(SHAPE.but(max_workers=1), members, [], PROVEN, START).remove == ("c",)


@pytest.mark.parametrize("was_ready", [False, True])
def test_a_pool_whose_workers_all_die_makes_few_pods_an_hour(was_ready):
    health, made = Health(), 0
    for second in range(3600):
        for _ in range(scale(SHAPE, [], [2] * 20, health, after(second)).add):
            made += 1
            health = (health.after_ready() if was_ready else health).after_failure(
                CRASH, after(second), was_ready=was_ready
            )
    assert 5 < made < 20
    assert health.problem == CRASH


def test_one_killed_worker_is_replaced_at_once_and_is_no_problem():
    health = PROVEN.after_failure(CRASH, START, was_ready=True)
    assert (scale(SHAPE, [], [2], health, START).add, health.problem) == (1, None)


def test_a_stated_bound_wins_over_a_default_one():
    assert shape_of(a_type(pool={"minWorkers": 9}), Settings()).max_workers == 9
    settings = Settings.model_validate({"defaults": {"pool": {"minWorkers": 3}}})
    assert shape_of(a_type(pool={"maxWorkers": 1}), settings).min_workers == 1


def test_only_what_is_in_a_workers_pod_makes_a_new_revision():
    def revision(**spec):
        return Blueprint.of(a_type(runner="Pool", **{"handler": "a:b"} | spec), Settings(), "secret").revision

    assert revision() == revision(timeout="1h", cost=3, pool={"maxWorkers": 9, "idleTimeout": "1h"})
    changes = ({"image": "other:1"}, {"handler": "a:c"}, {"queue": "other"}, {"pool": {"capacity": 2}}, {})
    assert len({revision(**change) for change in changes}) == len(changes)


def silent_for(seconds, heard_from=False, last_chance_at=6):
    worker = Worker(Mock(death=None), Mock(), Mock(), Mock(), Mock())
    worker.link = Mock(silent_ticks=seconds, last_chance_at=last_chance_at, last_error="no answer")
    worker.heard_from = heard_from
    return worker


def is_lost(worker, *others):
    return worker.silence(among=[worker, *others]) is not None


def test_a_worker_is_lost_only_after_a_last_chance_that_began_with_the_api_server_in_reach():
    worker = silent_for(25, heard_from=True, last_chance_at=None)
    assert worker.is_due_a_last_chance(among=[worker])
    assert not is_lost(worker)
    worker.give_last_chance()
    worker.link.silent_ticks += 3
    assert not is_lost(worker)
    worker.link.silent_ticks += 1
    assert is_lost(worker)


def test_an_owner_that_has_reached_none_of_its_workers_gives_them_longer():
    assert is_lost(silent_for(10))
    assert is_lost(silent_for(10), silent_for(10, heard_from=True))
    assert not is_lost(silent_for(59), silent_for(59))
    assert is_lost(silent_for(60), silent_for(60))
