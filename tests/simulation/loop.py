"""The turns of `controller/loop.py`. A Task is decided only when something has put it on the agenda."""

from tests.simulation.store import RequestError
from tests.simulation.timeline import Signal, seconds_at, sleep
from tests.simulation.wire import pause_after
from treadle.api.task_status import OFFERED, Phase
from treadle.controller.agenda import Agenda
from treadle.core.decision import Effect

_LONGEST_NAP = 2
_HAND_OVER_SECONDS = 5
_MOST_TURNS_AT_ONCE = 200


class SimulatedAgenda(Agenda):
    def __init__(self):
        super().__init__()
        self._wake = Signal()

    async def wait(self, now):
        due = self.timers.next_time()
        seconds = (due - now).total_seconds() + 0.001 if due else _LONGEST_NAP
        await self._wake.take(min(seconds, _LONGEST_NAP))


class Loop:
    def __init__(self, replica, executor):
        self._replica = replica
        self._executor = executor
        self._ledger = replica.ledger
        self._in_hand = {}
        self._failures = {}
        self._taken_up = set()

    async def run(self):
        timeline, turns = self._replica.timeline, 0
        while True:
            began = timeline.now
            self._turn()
            await self._replica.agenda.wait(self._replica.now())
            turns = turns + 1 if timeline.now == began else 0
            assert turns < _MOST_TURNS_AT_ONCE, "the loop spins"

    def queues_in_use(self):
        return {*self._ledger.queues(), *(task_type.queue for task_type in self._replica.catalog.types)}

    async def refresh(self):
        replica = self._replica
        await replica.catalog.types.relist()
        await replica.catalog.tasks.absorb(lambda task: task.status.reason == OFFERED.reason)
        await replica.catalog.tasks.absorb(lambda task: task.status.phase is Phase.RUNNING)
        await replica.runner.refresh(None)

    def take_up(self, queue):
        self._taken_up.add(queue)
        self._replica.catalog.revisit(self._ledger.members(queue))
        self._replica.agenda.wake()
        self._replica.pools.muster()

    async def finish_starts(self, queue):
        for _ in range(_HAND_OVER_SECONDS * 10):
            if any(step.queue == queue and step.effect is Effect.START for step in self._in_hand.values()):
                await sleep(0.1)

    def _turn(self):
        replica, ledger = self._replica, self._ledger
        replica.catalog.look_for_cycles()
        uids, due_queues = replica.agenda.take(replica.now())
        ledger.stirred_queues.update(due_queues, self._taken_up)
        self._taken_up = set(filter(replica.assessor.awaits_workers, self._taken_up))
        # Sorted, since the order of a set of strings differs from one process to the next.
        uids = sorted(uids)
        replica.timeline.random.shuffle(uids)
        steps = {uid: self._assess(uid) for uid in uids}
        for queue in sorted(replica.dispatcher.take_stirred() - self._taken_up):
            if (epoch := replica.tenure.epoch(queue)) is None:
                replica.dispatcher.forget(queue)
                continue
            for uid in replica.dispatcher.fill(queue, epoch, replica.now()):
                replica.world.record.granted_at[ledger.grants[uid].token] = seconds_at(replica.now())
                ledger.set_ticket(uid, None)
                steps[uid] = self._assess(uid)
        if ledger.stirred_queues:
            replica.agenda.wake()
        for step in filter(None, steps.values()):
            if replica.tenure.epoch(step.queue) == step.epoch:
                self._in_hand[step.uid] = step
                replica.spawn(self._carry_out(step))

    def _assess(self, uid):
        step = self._replica.assessor.assess(uid, in_hand=uid in self._in_hand)
        if step and not step.idle:
            return step
        if uid not in self._in_hand:
            self._failures.pop(uid, None)
        return None

    async def _carry_out(self, step):
        uid, pause = step.uid, 0
        try:
            if not await self._executor.carry_out(step):
                self._ledger.grants.pop(uid, None)
            self._failures.pop(uid, None)
        except RequestError:
            self._failures[uid] = self._failures.get(uid, 0) + 1
            pause = pause_after(self._replica.timeline, self._failures[uid])
        await sleep(pause)
        del self._in_hand[uid]
        self._replica.agenda.add(uid)
