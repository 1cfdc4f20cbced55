"""The reconcile loop. Each turn assesses what has changed, fills the queues, and sets steps going.

Every changed Task is in its line before any room is handed out, so priority holds among Tasks
that fall due together.
"""

import asyncio
import logging
import time
from collections.abc import Iterable

from treadle.controller.assessor import Assessor
from treadle.controller.executor import Executor, log_fields
from treadle.controller.step import Step
from treadle.core.decision import Effect
from treadle.core.policy import QueueKey
from treadle.kube.client import KubeError
from treadle.kube.patience import pause_after

log = logging.getLogger(__name__)

# Steps that free or take no capacity wait while this many are in hand, so a flood of them delays no claim.
_ROUTINE_AT_ONCE = 8
_LONGEST_TURN_WITHOUT_YIELDING = 0.02
_BACKLOG_SECONDS_A_TURN = 0.002
_HAND_OVER_SECONDS = 5


class Loop:
    def __init__(self, assessor: Assessor, executor: Executor) -> None:
        self.turned_at = time.monotonic()
        self._assessor = assessor
        self._executor = executor
        self._agenda = assessor.agenda
        self._ledger = assessor.ledger
        self._in_hand: dict[str, tuple[Step, asyncio.Task[None]]] = {}
        self._routine_in_hand = 0
        self._failures: dict[str, int] = {}
        self._taken_up: set[QueueKey] = set()

    async def run(self) -> None:
        try:
            while True:
                await self._turn()
                await self._agenda.wait(self._assessor.now())
        finally:
            for _, running in self._in_hand.values():
                running.cancel()

    def queues_in_use(self) -> set[QueueKey]:
        catalog = self._assessor.catalog
        of_types = (task_type.queue for task_type in catalog.types)
        queues = (*self._ledger.queues(), *of_types, *self._assessor.pools.queues())
        return {queue for queue in queues if queue.namespace not in catalog.barred}

    async def refresh(self, namespace: str) -> None:
        await self._assessor.catalog.refresh(namespace)
        await self._assessor.runner.refresh(namespace)

    def take_up(self, queue: QueueKey) -> None:
        self._taken_up.add(queue)
        self._assessor.catalog.revisit(self._ledger.members(queue))
        self._agenda.wake()
        self._assessor.pools.review()
        for task_type in self._assessor.catalog.types:
            if task_type.queue == queue:
                self._assessor.type_statuses.review(task_type.key)

    async def finish_starts(self, queue: QueueKey) -> None:
        starts = [
            task
            for step, task in self._in_hand.values()
            if step.queue == queue and step.effect is Effect.START
        ]
        if starts:
            await asyncio.wait(starts, timeout=_HAND_OVER_SECONDS)

    async def _turn(self) -> None:
        assessor = self._assessor
        self.turned_at = time.monotonic()
        assessor.catalog.look_for_cycles()
        uids, due_queues = self._agenda.take(assessor.now())
        self._ledger.stirred_queues.update(due_queues, self._taken_up)
        self._taken_up = set(filter(assessor.awaits_workers, self._taken_up))
        steps = await self._assess(uids)

        # A queue won or heard from during this turn has not had all its Tasks assessed; the next fills it.
        for queue in assessor.dispatcher.take_stirred() - self._taken_up:
            if (epoch := assessor.ownership.epoch(queue)) is None:
                assessor.dispatcher.forget(queue)
                continue
            for uid in assessor.dispatcher.fill(queue, epoch, assessor.now()):
                self._ledger.set_ticket(uid, None)
                steps[uid] = self._assess_one(uid)

        for step in steps.values():
            self._begin(step)
        self._catch_up()
        if self._ledger.stirred_queues:
            self._agenda.wake()

    def _catch_up(self) -> None:
        backlog, stop_at = self._agenda.backlog, time.monotonic() + _BACKLOG_SECONDS_A_TURN
        while backlog and self._routine_in_hand < _ROUTINE_AT_ONCE:
            self._begin(self._assess_one(next(iter(backlog))))
            if time.monotonic() > stop_at:
                self._agenda.wake()
                return

    async def _assess(self, uids: Iterable[str]) -> dict[str, Step | None]:
        steps = {}
        for uid in uids:
            steps[uid] = self._assess_one(uid)
            await self._breathe()
        return steps

    def _assess_one(self, uid: str) -> Step | None:
        self._agenda.backlog.pop(uid, None)
        try:
            step = self._assessor.assess(uid, in_hand=uid in self._in_hand)
        except Exception:
            # A fault that one Task sets off must not stop the others.
            log.exception("Could not decide", extra=self._log_fields(uid))
            self._ledger.set_ticket(uid, None)
            self._ledger.grants.pop(uid, None)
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

    def _begin(self, step: Step | None) -> None:
        if step is None or self._assessor.ownership.epoch(step.queue) != step.epoch:
            return
        if step.routine and self._routine_in_hand >= _ROUTINE_AT_ONCE:
            self._agenda.put_off(step.uid)
            return
        self._routine_in_hand += step.routine
        self._in_hand[step.uid] = step, asyncio.create_task(self._hold(step))

    async def _hold(self, step: Step) -> None:
        try:
            await self._carry_out(step)
        finally:
            del self._in_hand[step.uid]
            self._agenda.add(step.uid)

    async def _carry_out(self, step: Step) -> None:
        uid, pause = step.uid, 0.0
        try:
            if not await self._executor.carry_out(step):
                self._ledger.grants.pop(uid, None)
            self._failures.pop(uid, None)
        except Exception as error:
            self._failures[uid] = self._failures.get(uid, 0) + 1
            pause = pause_after(self._failures[uid])
            unforeseen = not isinstance(error, KubeError)
            log.warning("Will try again: %s", error, extra=self._log_fields(uid), exc_info=unforeseen)
        finally:
            self._routine_in_hand -= step.routine
        # The Task stays in hand through the pause, so that no event cuts it short.
        await asyncio.sleep(pause)

    def _log_fields(self, uid: str) -> dict[str, object]:
        task = self._assessor.catalog.tasks.get(uid)
        return log_fields(task) if task else {"uid": uid}
