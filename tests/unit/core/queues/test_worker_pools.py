from datetime import timedelta

import pytest

from tests.unit.builders import QUEUE, START, after, make_task_type
from tests.unit.core.queues.test_dispatch import line_of, ticket
from treadle.api.base import copy_with
from treadle.api.settings import PoolSettings, Settings
from treadle.api.task_status import Cause
from treadle.core.queues.dispatch import LimitReached, TypeCapacity, Usage, WorkerSlots, plan_dispatch
from treadle.core.queues.worker_pools import (
    PoolHealth,
    PoolMember,
    ScalingDecision,
    WorkerPhase,
    plan_scaling,
    pool_settings_of,
)

SHAPE = PoolSettings(capacity=4, max_workers=3, idle_timeout=timedelta(seconds=60))
PROVEN = PoolHealth(proven=True)
CRASH = Cause(reason="WorkerCrashed", message="exit 1")


def busy(name):
    return PoolMember(name, WorkerPhase.READY, None)


def idle(name, since=0, stage=WorkerPhase.READY):
    return PoolMember(name, stage, after(since))


def rooms(*workers, types=("work",)):
    return {kind: TypeCapacity(worker_slots=WorkerSlots("pool", 4, workers)) for kind in types}


def test_attempts_are_packed_onto_the_first_worker_with_room():
    line = line_of(a=ticket(cost=2), b=ticket(cost=2), c=ticket(cost=9), d=ticket())
    result = plan_dispatch(
        line, 80, [Usage("x", QUEUE, "work", 1, worker="one")], rooms("one", "two", "three")
    )
    assert result.start == {"a": "one", "b": "two", "c": "three", "d": "one"}


def test_a_full_pool_holds_up_its_guests_but_no_other_type():
    line = line_of(big=ticket(cost=4), guest=ticket("guest"), job=ticket("job"))
    result = plan_dispatch(
        line, 80, [Usage("x", QUEUE, "work", 1, worker="one")], rooms("one", types=("work", "guest"))
    )
    assert (result.start, result.limited_types) == (
        {"job": None},
        {"work": LimitReached.WORKERS, "guest": LimitReached.WORKERS},
    )


def test_the_backlog_is_only_what_other_limits_would_let_start():
    line, empty = (
        line_of(**{str(i): ticket(cost=2) for i in range(50)}),
        WorkerSlots("pool", 4, missing_workers=3),
    )
    assert plan_dispatch(line, 80, [], {"work": TypeCapacity(worker_slots=empty)}).backlog == {
        "pool": [2] * 6
    }
    assert plan_dispatch(line, 6, [], {"work": TypeCapacity(worker_slots=empty)}).backlog == {"pool": [2] * 3}
    assert plan_dispatch(line, 80, [], {"work": TypeCapacity(concurrency=1, worker_slots=empty)}).backlog == {
        "pool": [2]
    }


@pytest.mark.parametrize(("can_grow", "started"), [(True, []), (False, ["job"])])
def test_room_is_kept_for_a_task_whose_worker_is_coming_unless_the_pool_is_broken(can_grow, started):
    line = line_of(pooled=ticket(cost=2, priority=100), job=ticket("job", cost=2, priority=1))
    result = plan_dispatch(
        line,
        2,
        [],
        {"work": TypeCapacity(worker_slots=WorkerSlots("pool", 4, missing_workers=1, can_grow=can_grow))},
    )
    assert (list(result.start), result.backlog, result.limited_types["work"]) == (
        started,
        {"pool": [2]},
        LimitReached.WORKERS,
    )


@pytest.mark.parametrize(
    ("members", "waiting", "health", "add"),
    [
        ([], [], PROVEN, 0),
        ([], [2] * 20, PoolHealth(), 1),
        ([idle("a", stage=WorkerPhase.STARTING)], [2] * 20, PoolHealth(), 0),
        ([busy("a")], [2, 2], PROVEN, 1),
        ([busy("a")], [2] * 20, PROVEN, 2),
        ([busy("a"), idle("b", stage=WorkerPhase.STARTING)], [2, 2], PROVEN, 0),
        ([PoolMember("old", WorkerPhase.DRAINING, None)] * 3, [9], PROVEN, 1),
    ],
)
def test_workers_are_added_for_the_backlog(members, waiting, health, add):
    assert plan_scaling(SHAPE, members, waiting, health, START) == ScalingDecision(add=add)


def test_only_long_idle_workers_go_newest_first_down_to_the_minimum():
    members = [idle("a"), busy("b"), idle("c")]
    assert plan_scaling(SHAPE, members, [], PROVEN, after(59)).remove == ()
    assert plan_scaling(SHAPE, members, [], PROVEN, after(60)).remove == ("c", "a")
    assert plan_scaling(copy_with(SHAPE, min_workers=2), members, [], PROVEN, after(60)).remove == ("c",)
    assert plan_scaling(copy_with(SHAPE, max_workers=1), members, [], PROVEN, START).remove == ("c",)


@pytest.mark.parametrize("was_ready", [False, True])
def test_a_pool_whose_workers_all_die_makes_few_pods_an_hour(was_ready):
    health, made = PoolHealth(), 0
    for second in range(3600):
        for _ in range(plan_scaling(SHAPE, [], [2] * 20, health, after(second)).add):
            made += 1
            health = (health.after_ready() if was_ready else health).after_failure(
                CRASH, after(second), was_ready=was_ready
            )
    assert 5 < made < 20
    assert health.problem == CRASH


def test_one_killed_worker_is_replaced_at_once_and_is_no_problem():
    health = PROVEN.after_failure(CRASH, START, was_ready=True)
    assert (plan_scaling(SHAPE, [], [2], health, START).add, health.problem) == (1, None)


def test_a_stated_bound_wins_over_a_default_one():
    assert pool_settings_of(make_task_type(pool={"minWorkers": 9}), Settings()).max_workers == 9
    settings = Settings.model_validate({"defaults": {"pool": {"minWorkers": 3}}})
    assert pool_settings_of(make_task_type(pool={"maxWorkers": 1}), settings).min_workers == 1
