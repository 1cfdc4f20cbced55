"""Sends the chunks of a `forEach` to workers, and says how they stand."""

from dataclasses import replace
from datetime import datetime

from treadle.api.task import Task
from treadle.api.workflow_status import ItemRange
from treadle.core.attempts.states import Chunk, RunningChunks, WorkerLost
from treadle.core.queues.cache import Assignment
from treadle.core.status.runs import claim_of
from treadle.core.task_types.policy import ValidatedTaskType, queue_of
from treadle.runners.pool.attempts import PoolAttempt
from treadle.runners.pool.manager import PoolManager
from treadle.runners.pool.run_message import build_run_message

_GONE = WorkerLost("its worker is gone")


class ChunkRunner:
    def __init__(self, pools: PoolManager) -> None:
        self._pools = pools

    def observe(self, task: Task) -> RunningChunks:
        pools, queue = self._pools, queue_of(task, None)
        attempts, now = self.of_claim(task), pools.around.now()
        fleet, all_workers_reported = pools.fleet(queue), pools.all_workers_reported(queue)
        chunks = [self.standing(attempt, now) for attempt in attempts]
        # One that went away before this replica could ask it may have had any items.
        for name in set(claim_of(task).workers or ()) - {attempt.worker for attempt in attempts}:
            worker = fleet.workers.get(name) if fleet else None
            if all_workers_reported and (worker is None or (worker.end and not worker.heard_from)):
                chunks.append(Chunk(name, ItemRange(0, 0), final_state=_GONE))
        sent_at = max((attempt.sent_at for attempt in attempts if attempt.sent_at), default=None)
        return RunningChunks(tuple(chunks), all_workers_reported, sent_at)

    def of_claim(self, task: Task) -> list[PoolAttempt]:
        attempts, token = self._pools.attempts.of_task(task.metadata.uid).values(), claim_of(task).token
        return [attempt for attempt in attempts if attempt.claim == token]

    def standing(self, attempt: PoolAttempt, now: datetime) -> Chunk:
        """Its items are not given to another while its worker may still be at them."""
        assert attempt.chunk
        if attempt.chunk.final_state is None:
            worker = self._pools.worker(attempt)
            if ending := attempt.final_state or (None if worker and worker.may_be_running(now) else _GONE):
                return replace(attempt.chunk, final_state=ending)
        return attempt.chunk

    def send(self, task: Task, task_type: ValidatedTaskType, assignment: Assignment, span: ItemRange) -> None:
        about, claim, pools = task.metadata, claim_of(task), self._pools
        assert assignment.worker
        attempt = PoolAttempt(
            assignment.token,
            about.uid,
            about.name,
            claim.task_type,
            claim.cost,
            assignment.queue,
            assignment.worker,
            seen_claimed=True,
            claim=claim.token,
            chunk=Chunk(assignment.worker, span),
            sent_at=pools.around.now(),
        )
        if (worker := pools.worker(attempt)) and worker.takes_attempts:
            worker.send(
                build_run_message(task, task_type, pools.attempts.add(attempt), pools.around.settings)
            )

    def halt(self, task: Task) -> None:
        for attempt in self.of_claim(task):
            if attempt.chunk and not (attempt.final_state or attempt.chunk.halted):
                attempt.chunk = replace(attempt.chunk, halted=True)
                if worker := self._pools.worker(attempt):
                    worker.send({"type": "stop", "token": attempt.token})
