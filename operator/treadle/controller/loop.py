"""The reconcile loop. Each turn assesses what has changed, fills the queues, and sets steps going.

Every changed Task is in its line before any room is handed out, so priority holds among Tasks
that fall due together.
"""

import asyncio
import logging
import time
from collections.abc import Iterable

from treadle.controller.executor import ResultExecutor, log_fields
from treadle.controller.reconciler import Reconciler, ReconcileResult
from treadle.core.task.decision import Action
from treadle.core.task_types.policy import QueueKey
from treadle.kube.backoff import retry_delay
from treadle.kube.client import KubeError

log = logging.getLogger(__name__)

# Steps that free or take no capacity wait while this many are in hand, so a flood of them delays no claim.
_ROUTINE_AT_ONCE = 8
_LONGEST_TURN_WITHOUT_YIELDING = 0.02
_BACKLOG_SECONDS_A_TURN = 0.002
_HAND_OVER_SECONDS = 5


class ReconcileLoop:
    def __init__(self, reconciler: Reconciler, executor: ResultExecutor) -> None:
        self.turned_at = time.monotonic()
        self._reconciler = reconciler
        self._executor = executor
        self._work_queue = reconciler.work_queue
        self._queue_cache = reconciler.queue_cache
        self._in_hand: dict[str, tuple[ReconcileResult, asyncio.Task[None]]] = {}
        self._routine_in_hand = 0
        self._failures: dict[str, int] = {}
        self._taken_up: set[QueueKey] = set()

    async def run(self) -> None:
        try:
            while True:
                await self._turn()
                await self._work_queue.wait(self._reconciler.now())
        finally:
            for _, running in self._in_hand.values():
                running.cancel()

    def queues_in_use(self) -> set[QueueKey]:
        cache = self._reconciler.cache
        of_types = (task_type.queue for task_type in cache.types)
        queues = (*self._queue_cache.queues(), *of_types, *self._reconciler.pools.queues())
        return {queue for queue in queues if queue.namespace not in cache.forbidden_namespaces}

    async def refresh(self, namespace: str) -> None:
        await self._reconciler.cache.refresh(namespace)
        await self._reconciler.runner.refresh(namespace)

    def take_up(self, queue: QueueKey) -> None:
        self._taken_up.add(queue)
        self._reconciler.cache.revisit(self._queue_cache.members(queue))
        self._work_queue.wake()
        self._reconciler.pools.review()
        for task_type in self._reconciler.cache.types:
            if task_type.queue == queue:
                self._reconciler.type_statuses.review(task_type.key)

    async def finish_starts(self, queue: QueueKey) -> None:
        starts = [
            task
            for step, task in self._in_hand.values()
            if step.queue == queue and step.action is Action.START
        ]
        if starts:
            await asyncio.wait(starts, timeout=_HAND_OVER_SECONDS)

    async def _turn(self) -> None:
        reconciler = self._reconciler
        self.turned_at = time.monotonic()
        reconciler.cache.look_for_cycles()
        uids, due_queues = self._work_queue.take(reconciler.now())
        self._queue_cache.changed_queues.update(due_queues, self._taken_up)
        self._taken_up = set(filter(reconciler.awaits_workers, self._taken_up))
        steps = await self._assess(uids)

        # A queue won or heard from during this turn has not had all its Tasks assessed; the next fills it.
        for queue in reconciler.dispatcher.take_changed_queues() - self._taken_up:
            if (epoch := reconciler.ownership.epoch(queue)) is None:
                reconciler.dispatcher.forget(queue)
                continue
            for uid in reconciler.dispatcher.fill(queue, epoch, reconciler.now()):
                self._queue_cache.set_entry(uid, None)
                steps[uid] = self._assess_one(uid)

        for step in steps.values():
            self._begin(step)
        self._catch_up()
        if self._queue_cache.changed_queues:
            self._work_queue.wake()

    def _catch_up(self) -> None:
        backlog, stop_at = self._work_queue.backlog, time.monotonic() + _BACKLOG_SECONDS_A_TURN
        while backlog and self._routine_in_hand < _ROUTINE_AT_ONCE:
            self._begin(self._assess_one(next(iter(backlog))))
            if time.monotonic() > stop_at:
                self._work_queue.wake()
                return

    async def _assess(self, uids: Iterable[str]) -> dict[str, ReconcileResult | None]:
        steps = {}
        for uid in uids:
            steps[uid] = self._assess_one(uid)
            await self._breathe()
        return steps

    def _assess_one(self, uid: str) -> ReconcileResult | None:
        self._work_queue.backlog.pop(uid, None)
        try:
            step = self._reconciler.reconcile(uid, in_hand=uid in self._in_hand)
        except Exception:
            # A fault that one Task sets off must not stop the others.
            log.exception("Could not decide", extra=self._log_fields(uid))
            self._queue_cache.set_entry(uid, None)
            self._queue_cache.assignments.pop(uid, None)
            return None
        if step and not step.idle:
            return step
        if uid not in self._in_hand:
            self._failures.pop(uid, None)
        return None

    async def _breathe(self) -> None:
        if time.monotonic() - self.turned_at > _LONGEST_TURN_WITHOUT_YIELDING:
            await asyncio.sleep(0)
            self.turned_at = time.monotonic()

    def _begin(self, step: ReconcileResult | None) -> None:
        if step is None or self._reconciler.ownership.epoch(step.queue) != step.epoch:
            return
        if step.routine and self._routine_in_hand >= _ROUTINE_AT_ONCE:
            self._work_queue.put_off(step.uid)
            return
        self._routine_in_hand += step.routine
        self._in_hand[step.uid] = step, asyncio.create_task(self._hold(step))

    async def _hold(self, step: ReconcileResult) -> None:
        try:
            await self._carry_out(step)
        finally:
            del self._in_hand[step.uid]
            self._work_queue.add(step.uid)

    async def _carry_out(self, step: ReconcileResult) -> None:
        uid, pause = step.uid, 0.0
        try:
            if not await self._executor.carry_out(step):
                self._queue_cache.assignments.pop(uid, None)
            self._failures.pop(uid, None)
        except Exception as error:
            self._failures[uid] = self._failures.get(uid, 0) + 1
            pause = retry_delay(self._failures[uid])
            unforeseen = not isinstance(error, KubeError)
            log.warning("Will try again: %s", error, extra=self._log_fields(uid), exc_info=unforeseen)
        finally:
            self._routine_in_hand -= step.routine
        # The Task stays in hand through the pause, so that no event cuts it short.
        await asyncio.sleep(pause)

    def _log_fields(self, uid: str) -> dict[str, object]:
        task = self._reconciler.cache.tasks.get(uid)
        return log_fields(task) if task else {"uid": uid}
