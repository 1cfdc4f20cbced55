import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from treadle.core.queues.ownership import (
    OwnershipChange,
    PeerReplica,
    Replica,
    desired_owner,
    eligible_replicas,
    next_ownership_change,
)
from treadle.core.task_types.policy import QueueKey
from treadle.core.timing.clock_offset import ClockOffset

QUEUES = [QueueKey("shop", f"queue-{i}") for i in range(300)]


def test_queues_are_spread_and_only_a_leavers_move():
    three = [Replica(name) for name in "abc"]
    before = {queue: desired_owner(queue, three) for queue in QUEUES}
    assert all(70 < list(before.values()).count(name) < 130 for name in "abc")
    assert all(desired_owner(queue, three[:2]) == owner for queue, owner in before.items() if owner != "c")


def test_a_replica_gets_no_queue_of_a_namespace_that_it_does_not_serve():
    live = [Replica("all"), Replica("laptop", frozenset({"dev"}))]
    assert {desired_owner(queue, live) for queue in QUEUES} == {"all"}


@pytest.mark.parametrize(
    ("read_at", "now", "expected"),
    [
        (24, 26, {"me", "silent", "old", "new"}),
        (25, 26, {"me", "old"}),
        (25, 35, {"me", "old", "new"}),
    ],
)
def test_a_newcomer_is_passed_over_until_it_can_know_of_a_death(read_at, now, expected):
    peers = [
        PeerReplica(Replica("silent"), 15, changed_at=10, joined_at=0),
        PeerReplica(Replica("old"), 15, changed_at=now, joined_at=0),
        PeerReplica(Replica("new"), 15, changed_at=now, joined_at=20),
        PeerReplica(None, 15, changed_at=now, joined_at=0),
    ]
    assert {each.id for each in eligible_replicas(Replica("me"), peers, read_at=read_at, now=now)} == expected


@pytest.mark.parametrize(
    ("facts", "move"),
    [
        ({"holder": None}, OwnershipChange.ACQUIRE),
        ({"holder": "other"}, None),
        ({"holder": "other", "holder_dead": True}, OwnershipChange.ACQUIRE),
        ({"holder": "other", "holder_dead": True, "rightful": "third"}, None),
        ({"holder": "other", "holder_dead": True, "in_use": False}, OwnershipChange.RELEASE),
        ({"holder": "me", "owned": True}, None),
        ({"holder": "me"}, OwnershipChange.ACQUIRE),
        ({"holder": "me", "owned": True, "rightful": "other"}, OwnershipChange.RELEASE),
        ({"holder": "me", "owned": True, "in_use": False}, OwnershipChange.RELEASE),
        ({"holder": None, "in_use": False}, None),
    ],
)
def test_next_move(facts, move):
    usual = {"me": "me", "rightful": "me", "holder_dead": False, "owned": False, "in_use": True}
    assert next_ownership_change(**usual | facts) is move


@given(st.floats(-1e6, 1e6), st.floats(0, 1))
def test_the_servers_time_is_never_overestimated_and_is_found_in_a_few_probes(true_offset, reply_share):
    def probe(sent):
        return ClockOffset.sampled(math.floor(sent + 0.004 * reply_share + true_offset), sent, sent + 0.004)

    offset, monotonic = probe(100), 100.004
    for _ in range(8):
        monotonic += offset.until_best_probe(monotonic)
        offset = offset.narrowed_by(probe(monotonic))
        monotonic += 0.004
        assert offset.earliest(monotonic) <= monotonic + true_offset + 1e-6
    assert offset.earliest(monotonic) > monotonic + true_offset - 0.02


def test_a_clock_that_jumps_back_is_followed():
    offset = ClockOffset.sampled(1000, 0, 0.01).narrowed_by(ClockOffset.sampled(500, 1, 1.01))
    assert offset.earliest(1.01) == 500
