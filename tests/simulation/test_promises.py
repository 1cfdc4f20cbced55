"""`make simulate SEEDS=0:1000` runs more seeds than these."""

import os
from collections import Counter

import pytest

from tests.simulation import store
from tests.simulation.promises import BrokenPromiseError
from tests.simulation.world import SimulationError, simulate
from treadle.core.task import external_claims

SEEDS = range(*map(int, os.environ.get("SEEDS", "0:50").split(":")))

# Without these, the seeds could pass by never coming near a fault.
MUST_BE_REACHED = {
    "a conflict",
    "a write seems to fail",
    "a replica crashes",
    "a replica freezes",
    "a heartbeat lapses",
    "a queue is taken from the dead",
    "a queue is handed over",
    "a replaced owner's Job lands",
    "a Job claim is adopted",
    "a Pool claim is adopted",
    "a forEach claim is adopted",
    "an outcome is reported again",
    "a silent worker is given up",
    "a stale token is refused",
    "a stale token meets a newer claim",
    "work waits for QueueFull",
    "work waits for MaxConcurrency",
    "work waits for RateLimit",
    "a late start is counted again",
    "work ends beside a Task that cannot start",
}


@pytest.mark.timeout(60 + 5 * len(SEEDS))
def test_the_promises_hold_and_all_work_ends():
    reached = sum((simulate(seed).reached for seed in SEEDS), Counter())
    assert len(SEEDS) < 50 or not MUST_BE_REACHED - reached.keys()


def test_a_seed_repeats_exactly():
    assert simulate(1).trace == simulate(1).trace


def broken_promises():
    """A seed stops at its first, and one fault can break several."""
    for seed in range(50):
        try:
            simulate(seed)
        except SimulationError as failure:
            if not isinstance(failure.__cause__, BrokenPromiseError):
                raise
            yield str(failure.__cause__).partition(":")[0]


def test_it_catches_writes_that_are_not_checked_by_resource_version(monkeypatch):
    monkeypatch.setattr(store, "is_unchanged", lambda stored, read: stored.uid == read.uid)
    assert "promise 2" in broken_promises()


def test_it_catches_outcomes_that_are_not_checked_by_token(monkeypatch):
    monkeypatch.setattr(external_claims, "claim_for_token", lambda task, _token: task.status.claim)
    assert "promise 2" in broken_promises()
