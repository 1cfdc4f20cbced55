"""Bulk work: chunks go out, reports come back, and the status stays small."""

import random
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import pytest

from tests.unit.builders import TaskScenario, after, make_task, make_task_type
from treadle.api.base import copy_with
from treadle.api.settings import Settings
from treadle.core.attempts.states import (
    AttemptObservation,
    Chunk,
    Exited,
    NeverStarted,
    RunningChunks,
    WorkerLost,
)
from treadle.core.items import chunks
from treadle.core.task.decision import Action, QueueOwner


class Bulk(TaskScenario):
    """Four lanes on workers that keep each report until the stored status has it."""

    def __init__(self, count, fails=lambda index, attempt: False, max_failed=0, seed=0, **spec):
        super().__init__(
            make_task(forEach={"count": count, "maxFailed": max_failed}, **spec),
            make_task_type(runner="Pool", backoff={"initial": "1s"}),
        )
        self.held, self.ran, self.writes, self.fails, self.chance = (
            [],
            Counter(),
            [],
            fails,
            random.Random(seed),
        )

    def step(self):
        self.change(now=self.snapshot.now + timedelta(milliseconds=50))
        before = self.status
        seen = AttemptObservation(RunningChunks(tuple(self.held)))
        self.held = [
            chunk for chunk in self.held if before.claim and not chunks.is_recorded(before.items, chunk)
        ]
        decision = self.decide(attempt=seen)
        if (
            decision.entry
            and sum(chunk.final_state is None for chunk in self.held) < 4
            and self.status == before
        ):
            decision = self.decide(
                attempt=seen, assignment=self.assignment(decision.entry, f"worker-{self._tokens + 1}")
            )
        if decision.action is Action.SEND_CHUNK:
            self.held.append(Chunk(f"worker-{self._tokens}", decision.chunk))
        elif decision.action is Action.STOP_CHUNKS:
            self.held = [chunk if chunk.final_state else replace(chunk, halted=True) for chunk in self.held]
        self.writes += [self.status] * (self.status != before)
        self.held = [
            chunk if chunk.final_state or self.chance.random() < 0.7 else self._work(chunk)
            for chunk in self.held
        ]

    def until(self, check):
        for _ in range(20_000):
            if check(self.status):
                return self.status
            self.step()
        raise AssertionError(self.status)

    def finish(self):
        return self.until(lambda status: status.phase.finished)

    def _work(self, chunk):
        span = chunk.span
        if chunk.halted and self.chance.random() < 0.5:
            return chunks.with_worker_report(chunk, NeverStarted(), 0, 0)
        for index in range(
            span.start, self.chance.choice([span.end, self.chance.randint(span.start + 1, span.end)])
        ):
            self.ran[index] += 1
            if failed := self.fails(index, span.attempts + 1):
                break
        return chunks.with_worker_report(
            chunk, Exited(int(failed)), index - span.start, (index - span.start + 1) / 1000
        )


@pytest.mark.parametrize("seed", range(5))
def test_each_item_runs_once_through_suspensions_edits_and_new_owners(seed):
    bulk = Bulk(20_000, seed=seed)
    for done in (10, 3000, 9000):
        bulk.until(lambda status, done=done: status.items and status.items.succeeded > done)
        bulk.edit(suspend=True).until(lambda status: status.phase == "Suspended")
        assert bulk.status.items.succeeded == len(bulk.ran)
        bulk.edit(suspend=False).until(lambda status: status.claim)
        bulk.change(owner=QueueOwner("two", done)).step()
        bulk.edit(priority=done)
    assert bulk.finish().result == {"total": 20_000, "succeeded": 20_000, "failed": 0}
    assert bulk.ran == Counter(range(20_000))


def test_checkpoints_are_a_second_apart():
    bulk = Bulk(50_000)
    bulk.finish()
    times = [status.items.checkpoint_at for status in bulk.writes[:-1]]
    assert len(times) > 5
    assert min(later - earlier for earlier, later in pairwise(times)) >= timedelta(seconds=1)


def test_items_are_retried_one_by_one():
    bulk = Bulk(
        300, lambda index, attempt: index % 100 == 0 or (index % 7 == 0 and attempt == 1), max_failed=3
    )
    status = bulk.finish()
    assert (status.phase, status.items.succeeded, sorted(each.index for each in status.items.failures)) == (
        "Succeeded",
        297,
        [0, 100, 200],
    )
    assert bulk.ran == {index: 3 if index % 100 == 0 else 1 + (index % 7 == 0) for index in range(300)}


def test_too_many_failures_stop_the_rest():
    bulk = Bulk(10_000_000, lambda index, _: index == 5, maxAttempts=1)
    status = bulk.finish()
    assert (status.reason, "Item 5: The work exited with code 1" in status.message) == ("ItemsFailed", True)
    assert len(bulk.ran) < 10_000


def test_the_status_is_bounded_when_every_other_item_waits_for_a_retry(monkeypatch):
    monkeypatch.setattr("treadle.core.task.for_each._MOST_SPANS", 20)
    bulk = Bulk(10_000_000, lambda index, _: index % 2, max_failed=10_000_000)
    bulk.change(task_type=make_task_type(runner="Pool", backoff={"initial": "1h"}))
    for _ in range(1500):
        bulk.step()
    assert 20 < len(bulk.status.items.todo) < 60


@pytest.mark.parametrize(
    ("policy", "phase"), [("Restart", "Succeeded"), ("Close", "Failed"), ("Suspend", "Suspended")]
)
def test_a_lost_worker_costs_only_its_chunk_and_follows_the_policy(policy, phase):
    bulk = Bulk(2000, onWorkerLoss=policy)
    bulk.until(
        lambda status: status.items and status.items.succeeded and bulk.held and not bulk.held[-1].final_state
    )
    assert (bulk.held[-1].worker in (bulk.status.claim.workers or ())) == (policy != "Restart")
    bulk.held[-1] = replace(bulk.held[-1], final_state=WorkerLost("gone"))
    assert bulk.until(lambda status: status.phase in ("Succeeded", "Failed", "Suspended")).phase == phase
    assert set(bulk.ran.values()) == {1}


@pytest.mark.parametrize(("policy", "remembered"), [("Restart", ()), ("Close", ("gone",))])
def test_a_later_success_forgives_a_lost_worker_only_under_restart(policy, remembered):
    bulk = Bulk(2, onWorkerLoss=policy)
    bulk.until(lambda _: bulk.held)
    items = copy_with(bulk.status.items, lost_workers=("gone",))
    done = replace(bulk.held[0], final_state=Exited(0, b""), succeeded=1)
    after_it = chunks.apply_chunk_reports(
        items, [done], bulk.status.claim, Settings().defaults.backoff, after(1)
    )
    assert (after_it.succeeded, after_it.lost_workers) == (1, remembered)


def test_no_items_need_no_worker_and_a_job_type_is_refused():
    assert Bulk(0).decide().status.result == {"total": 0, "succeeded": 0, "failed": 0}
    assert "runner: Pool" in TaskScenario(make_task(forEach={"count": 1})).decide().status.message


def test_the_items_of_a_lost_worker_are_asked_for_as_soon_as_the_loss_is_stored():
    bulk = Bulk(1)
    bulk.until(lambda _: bulk.held)
    lost = AttemptObservation(
        RunningChunks((Chunk("worker", bulk.held[0].span, final_state=WorkerLost("gone")),))
    )
    assert bulk.change(now=after(5)).decide(attempt=lost).status.items.lost_workers == ("worker",)
    assert bulk.decide(attempt=lost).entry


def test_begun_items_go_on_past_start_by():
    bulk = Bulk(20_000, startBy=after(1).isoformat())
    bulk.until(lambda status: status.items and status.items.succeeded > 100)
    assert bulk.edit(priority=1).finish().phase == "Succeeded"
