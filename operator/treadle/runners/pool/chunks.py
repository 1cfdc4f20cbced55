"""Sends the chunks of a `forEach` to workers, and says how they stand."""

from dataclasses import replace
from datetime import datetime

from treadle.api.flow_status import Span
from treadle.api.task import Task
from treadle.core.ledger import Grant
from treadle.core.policy import CheckedType, queue_of
from treadle.core.runs import claim_of
from treadle.core.sightings import Chunk, Chunked, Lost
from treadle.runners.pool.attempts import Attempt
from treadle.runners.pool.orders import run_order
from treadle.runners.pool.pools import Pools

_GONE = Lost("its worker is gone")


class ChunkRunner:
    def __init__(self, pools: Pools) -> None:
        self._pools = pools

    def sight(self, task: Task) -> Chunked:
        pools, queue = self._pools, queue_of(task, None)
        attempts, now = self.of_claim(task), pools.around.now()
        fleet, all_heard = pools.fleet(queue), pools.all_heard(queue)
        chunks = [self.standing(attempt, now) for attempt in attempts]
        # One that went away before this replica could ask it may have had any items.
        for name in set(claim_of(task).workers or ()) - {attempt.worker for attempt in attempts}:
            worker = fleet.workers.get(name) if fleet else None
            if all_heard and (worker is None or (worker.end and not worker.heard_from)):
                chunks.append(Chunk(name, Span(0, 0), ending=_GONE))
        sent_at = max((attempt.sent_at for attempt in attempts if attempt.sent_at), default=None)
        return Chunked(tuple(chunks), all_heard, sent_at)

    def of_claim(self, task: Task) -> list[Attempt]:
        attempts, token = self._pools.attempts.of_task(task.metadata.uid).values(), claim_of(task).token
        return [attempt for attempt in attempts if attempt.claim == token]

    def standing(self, attempt: Attempt, now: datetime) -> Chunk:
        """Its items are not given to another while its worker may still be at them."""
        assert attempt.chunk
        if attempt.chunk.ending is None:
            worker = self._pools.worker(attempt)
            if ending := attempt.ending or (None if worker and worker.may_be_running(now) else _GONE):
                return replace(attempt.chunk, ending=ending)
        return attempt.chunk

    def send(self, task: Task, task_type: CheckedType, grant: Grant, span: Span) -> None:
        about, claim, pools = task.metadata, claim_of(task), self._pools
        assert grant.worker
        attempt = Attempt(
            grant.token,
            about.uid,
            about.name,
            claim.task_type,
            claim.cost,
            grant.queue,
            grant.worker,
            seen_claimed=True,
            claim=claim.token,
            chunk=Chunk(grant.worker, span),
            sent_at=pools.around.now(),
        )
        if (worker := pools.worker(attempt)) and worker.takes_attempts:
            worker.send(run_order(task, task_type, pools.attempts.add(attempt), pools.around.settings))

    def halt(self, task: Task) -> None:
        for attempt in self.of_claim(task):
            if attempt.chunk and not (attempt.ending or attempt.chunk.halted):
                attempt.chunk = replace(attempt.chunk, halted=True)
                if worker := self._pools.worker(attempt):
                    worker.send({"type": "stop", "token": attempt.token})
