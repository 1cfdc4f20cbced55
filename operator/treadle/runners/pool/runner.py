"""Pushes claimed attempts to workers, and follows them there."""

from datetime import datetime
from functools import partial

from treadle.api.fields import RunnerName
from treadle.api.task import Task
from treadle.core.attempts.states import (
    AttemptObservation,
    AttemptState,
    NeedsInspection,
    NeverStarted,
    RunningOnWorker,
    WorkerLost,
)
from treadle.core.items.chunks import is_recorded
from treadle.core.queues.dispatch import Usage
from treadle.core.status.messages import as_sentence
from treadle.core.status.runs import claim_of
from treadle.core.task_types.policy import ValidatedTaskType, queue_of
from treadle.runners.interface import Leftovers
from treadle.runners.pool.attempts import PoolAttempt
from treadle.runners.pool.chunks import ChunkRunner
from treadle.runners.pool.manager import PoolManager
from treadle.runners.pool.manifest import WORKERS
from treadle.runners.pool.remote_worker import RemoteWorker
from treadle.runners.pool.run_message import build_run_message


class PoolRunner:
    def __init__(self, pools: PoolManager, chunks: ChunkRunner) -> None:
        self._chunks = chunks
        self._pools = pools
        self._attempts = pools.attempts

    def observe(self, task: Task) -> AttemptObservation:
        if claim_of(task).for_each:
            return AttemptObservation(self._chunks.observe(task))
        known = self._attempts.of_task(task.metadata.uid).get(claim_of(task).token)
        attempt = known or _attempt_of(task)
        attempt.seen_claimed = True
        worker = self._pools.worker(attempt)
        if known is None:
            if worker and worker.connected:
                return AttemptObservation(NeverStarted())
            # It is taken to be there until the worker says otherwise.
            self._attempts.add(attempt)
        return AttemptObservation(
            attempt.final_state or self._fate(attempt, worker), progress=attempt.progress
        )

    async def start(self, task: Task, task_type: ValidatedTaskType) -> None:
        attempt = self._attempts.add(_attempt_of(task))
        attempt.seen_claimed = True
        worker, worker_slots = self._pools.worker(attempt), self._pools.worker_slots(task_type)
        if worker and worker_slots and attempt.worker in worker_slots.workers:
            worker.send(build_run_message(task, task_type, attempt, self._pools.around.settings))
        else:
            attempt.final_state = NeverStarted()

    async def inspect(self, task: Task) -> None:
        attempt = self._attempts.of_task(task.metadata.uid).get(claim_of(task).token)
        if attempt:
            pods, namespace = self._pools.pods, task.metadata.namespace
            await pods.refresh(self._pools.around.client, namespace, attempt.worker)
            if pods.get_by_name(namespace, attempt.worker) is None:
                attempt.final_state = attempt.final_state or WorkerLost(
                    f"worker {attempt.worker} was deleted"
                )

    async def refresh(self, namespace: str) -> None:
        await self._pools.pods.relist(self._pools.around.client, namespace, WORKERS)

    def leftovers(self, uid: str, task: Task | None, now: datetime) -> Leftovers | None:
        claim = task.status.claim if task else None
        claimed = claim.token if claim and claim.runner is RunnerName.POOL else None
        left, usages, wakes, due = [], [], [], []
        for attempt in [
            attempt for token, attempt in self._attempts.of_task(uid).items() if token != claimed
        ]:
            worker = self._pools.worker(attempt)
            wanted = (
                task is not None and attempt.claim == (claimed or "") and self._is_wanted(task, attempt, now)
            )
            live = worker is not None and worker.may_be_running(now)
            if not (live or wanted):
                self._attempts.remove(attempt)
                continue
            left.append(attempt)
            if worker and live and isinstance(until := worker.may_run_until(), datetime):
                wakes.append(until)
            if live and attempt.final_state is None:
                usages.append(
                    Usage(
                        uid,
                        attempt.queue,
                        attempt.task_type,
                        attempt.cost,
                        leaving=not wanted,
                        worker=attempt.worker,
                    )
                )
            if (
                worker
                and worker.connected
                and not wanted
                and (attempt.final_state or not attempt.told_to_stop)
            ):
                due.append((worker, attempt))
        if not left:
            return None
        clean_up = partial(self._clean_up, due) if due else None
        certain = all(attempt.seen_claimed for attempt in left)
        return Leftovers(
            left[0].task_name, left[0].queue, tuple(usages), clean_up, min(wakes, default=None), certain
        )

    def _is_wanted(self, task: Task, chunk: PoolAttempt, now: datetime) -> bool:
        """A chunk of the live claim is kept until a checkpoint has all that it did."""
        chunk.seen_claimed = True
        ours = self._pools.around.epoch(chunk.queue) is not None
        return (
            ours
            and task.status.items is not None
            and not is_recorded(task.status.items, self._chunks.standing(chunk, now))
        )

    async def _clean_up(self, due: list[tuple[RemoteWorker, PoolAttempt]]) -> None:
        for worker, attempt in due:
            worker.send({"type": "ack" if attempt.final_state else "stop", "token": attempt.token})
            # The caller has made sure that the Task has moved on from it.
            attempt.told_to_stop = attempt.seen_claimed = True
            if attempt.final_state:
                self._attempts.remove(attempt)

    def _fate(self, attempt: PoolAttempt, worker: RemoteWorker | None) -> AttemptState:
        if worker is None:
            exists = self._pools.pods.get_by_name(attempt.queue.namespace, attempt.worker)
            return RunningOnWorker() if exists else NeedsInspection()
        if worker.end is None:
            return RunningOnWorker()
        how = f"was evicted ({worker.pod.disruption})" if worker.pod.disruption else "is gone"
        return WorkerLost(f"{attempt.worker} {how}. {as_sentence(worker.end.message)}")


def _attempt_of(task: Task) -> PoolAttempt:
    about, claim = task.metadata, claim_of(task)
    return PoolAttempt(
        claim.token,
        about.uid,
        about.name,
        claim.task_type,
        claim.cost,
        queue_of(task, None),
        claim.worker or "",
    )
