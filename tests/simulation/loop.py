"""The turns of `controller/loop.py`. A Task is decided only when something has put it on the agenda."""

from tests.simulation.store import RequestError
from tests.simulation.timeline import Signal, seconds_at, sleep
from tests.simulation.wire import pause_after
from treadle.api.task_status import OFFERED, Phase
from treadle.controller.work_queue import WorkQueue
from treadle.core.task.decision import Action

_LONGEST_NAP = 2
_HAND_OVER_SECONDS = 5
_MOST_TURNS_AT_ONCE = 200


class SimulatedAgenda(WorkQueue):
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
        self._queue_cache = replica.queue_cache
        self._in_hand = {}
        self._failures = {}
        self._taken_up = set()

    async def run(self):
        timeline, turns = self._replica.timeline, 0
        while True:
            began = timeline.now
            self._turn()
            await self._replica.work_queue.wait(self._replica.now())
            turns = turns + 1 if timeline.now == began else 0
            assert turns < _MOST_TURNS_AT_ONCE, "the loop spins"

    def queues_in_use(self):
        return {*self._queue_cache.queues(), *(task_type.queue for task_type in self._replica.cache.types)}

    async def refresh(self):
        replica = self._replica
        await replica.cache.types.relist()
        await replica.cache.tasks.put_listing(lambda task: task.status.reason == OFFERED.reason)
        await replica.cache.tasks.put_listing(lambda task: task.status.phase is Phase.RUNNING)
        await replica.runner.refresh(None)

    def take_up(self, queue):
        self._taken_up.add(queue)
        self._replica.cache.revisit(self._queue_cache.members(queue))
        self._replica.work_queue.wake()
        self._replica.pools.muster()

    async def finish_starts(self, queue):
        for _ in range(_HAND_OVER_SECONDS * 10):
            if any(step.queue == queue and step.action is Action.START for step in self._in_hand.values()):
                await sleep(0.1)

    def _turn(self):
        replica, queue_cache = self._replica, self._queue_cache
        replica.cache.look_for_cycles()
        uids, due_queues = replica.work_queue.take(replica.now())
        queue_cache.changed_queues.update(due_queues, self._taken_up)
        self._taken_up = set(filter(replica.reconciler.awaits_workers, self._taken_up))
        # Sorted, since the order of a set of strings differs from one process to the next.
        uids = sorted(uids)
        replica.timeline.random.shuffle(uids)
        steps = {uid: self._assess(uid) for uid in uids}
        for queue in sorted(replica.dispatcher.take_changed_queues() - self._taken_up):
            if (epoch := replica.tenure.epoch(queue)) is None:
                replica.dispatcher.forget(queue)
                continue
            for uid in replica.dispatcher.fill(queue, epoch, replica.now()):
                replica.world.record.granted_at[queue_cache.assignments[uid].token] = seconds_at(
                    replica.now()
                )
                queue_cache.set_entry(uid, None)
                steps[uid] = self._assess(uid)
        if queue_cache.changed_queues:
            replica.work_queue.wake()
        for step in filter(None, steps.values()):
            if replica.tenure.epoch(step.queue) == step.epoch:
                self._in_hand[step.uid] = step
                replica.spawn(self._carry_out(step))

    def _assess(self, uid):
        step = self._replica.reconciler.reconcile(uid, in_hand=uid in self._in_hand)
        if step and not step.idle:
            return step
        if uid not in self._in_hand:
            self._failures.pop(uid, None)
        return None

    async def _carry_out(self, step):
        uid, pause = step.uid, 0
        try:
            if not await self._executor.carry_out(step):
                self._queue_cache.assignments.pop(uid, None)
            self._failures.pop(uid, None)
        except RequestError:
            self._failures[uid] = self._failures.get(uid, 0) + 1
            pause = pause_after(self._replica.timeline, self._failures[uid])
        await sleep(pause)
        del self._in_hand[uid]
        self._replica.work_queue.add(uid)
