"""Sends the chunks of a `forEach` to workers, and reports their state."""

from dataclasses import replace
from datetime import datetime

from treadle.api.task import Task
from treadle.api.workflow_status import ItemRange
from treadle.core.attempts.states import Chunk, RunningChunks, WorkerLost
from treadle.core.queues.cache import Assignment
from treadle.core.status.runs import get_task_claim
from treadle.core.task_types.policy import queue_of
from treadle.core.task_types.validated_type import ValidatedTaskType
from treadle.runners.pool.attempts import PoolAttempt
from treadle.runners.pool.manager import PoolManager
from treadle.runners.pool.run_message import build_run_message

_WORKER_GONE = WorkerLost("its worker is gone")


def observe_chunks(manager: PoolManager, task: Task) -> RunningChunks:
    queue, attempts, now = (
        queue_of(task, None),
        _chunks_of_claim(manager, task),
        manager.dependencies.clock.now(),
    )
    pools, all_reported = manager.pools_of(queue), manager.all_workers_reported(queue)
    chunks = [chunk_state(manager, attempt, now) for attempt in attempts]
    # A worker that went away before this replica could ask it may have had any of the items.
    for name in sorted(set(get_task_claim(task).workers or ()) - {attempt.worker for attempt in attempts}):
        worker = pools.workers.get(name) if pools else None
        if all_reported and (worker is None or (worker.end_cause and not worker.has_reported)):
            chunks.append(Chunk(name, ItemRange(0, 0), final_state=_WORKER_GONE))
    last_sent_at = max((attempt.sent_at for attempt in attempts if attempt.sent_at), default=None)
    return RunningChunks(tuple(chunks), all_reported, last_sent_at)


def chunk_state(manager: PoolManager, attempt: PoolAttempt, now: datetime) -> Chunk:
    """A chunk counts as running while its worker may be, so that its items go to no other worker."""
    assert attempt.chunk
    if attempt.chunk.final_state is None:
        worker = manager.worker_of(attempt)
        if state := attempt.final_state or (None if worker and worker.may_be_running(now) else _WORKER_GONE):
            return replace(attempt.chunk, final_state=state)
    return attempt.chunk


def send_chunk(
    manager: PoolManager, task: Task, task_type: ValidatedTaskType, assignment: Assignment, items: ItemRange
) -> None:
    assert assignment.worker
    attempt = replace(PoolAttempt.from_claim(task), token=assignment.token, worker=assignment.worker)
    attempt.claim_token, attempt.chunk = get_task_claim(task).token, Chunk(assignment.worker, items)
    attempt.claim_seen, attempt.sent_at = True, manager.dependencies.clock.now()
    if (worker := manager.worker_of(attempt)) and worker.accepts_attempts:
        worker.send(build_run_message(task, task_type, attempt, manager.dependencies.settings))
        manager.attempts.add(attempt)


def stop_chunks(manager: PoolManager, task: Task) -> None:
    for attempt in _chunks_of_claim(manager, task):
        if attempt.chunk and not (attempt.final_state or attempt.chunk.stop_requested):
            attempt.chunk = replace(attempt.chunk, stop_requested=True)
            if worker := manager.worker_of(attempt):
                worker.send({"type": "stop", "token": attempt.token})


def _chunks_of_claim(manager: PoolManager, task: Task) -> list[PoolAttempt]:
    attempts, token = manager.attempts.of_task(task.metadata.uid).values(), get_task_claim(task).token
    return [attempt for attempt in attempts if attempt.claim_token == token]
