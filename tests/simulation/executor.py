"""A step's effects, in the order of `controller/executor.py` and `type_statuses.py`."""

from dataclasses import replace

from tests.simulation.store import NAMESPACE, ConflictError, Kind
from tests.simulation.timeline import sleep
from treadle.api.base import copy_with
from treadle.api.task_status import Phase
from treadle.controller.rate_limiter import StartCounter
from treadle.core.queues import rate_limits
from treadle.core.reporting.task_type_status import explain_limit
from treadle.core.task.decision import Action
from treadle.core.task.requests import request_triggered_run

_WATCH_LAG = 0.05


class Executor:
    def __init__(self, replica):
        self._replica = replica
        self._wire = replica.wire
        self._tasks = replica.cache.tasks
        self._starts = StartCounter(replica.rates, replica.now)

    async def carry_out(self, step):
        snapshot, decision = step.snapshot, step.decision
        assert step.action is not Action.EVALUATE_IN_BACKGROUND, "the workload has no costly expression"
        if not (snapshot and decision and (step.writes or step.action)):
            if step.leftovers and step.leftovers.clean_up:
                await self._clean_up(step, step.leftovers)
            return True
        if await self._missed_a_dependency(snapshot.task, decision.status):
            return False
        if not await self._starts.count_before_claim(snapshot, decision):
            return False

        async def may_act():
            return self._may_act(step)

        try:
            task = await self._write(step) if step.writes else snapshot.task
            if task and await self._starts.may_take_effect(snapshot, decision, may_act):
                await self._take_effect(decision, task, snapshot)
        except ConflictError:
            await self._refresh(snapshot.task.metadata.name)
            if self._tasks.get(step.uid) is snapshot.task:
                raise
        return step.action is not Action.SEND_CHUNK

    def _may_act(self, step):
        return self._replica.tenure.still_holds(step.queue, step.epoch)

    async def _refresh(self, name):
        await self._tasks.refresh(None, NAMESPACE, name)
        return self._tasks.get_by_name(NAMESPACE, name)

    async def _store(self, task, status):
        odds = 5 if status.claim_or_offer and not task.status.claim_or_offer else 1
        entry = await self._wire.write(lambda store: store.write_status(task, status), odds=odds)
        self._tasks.put(entry)
        return entry.value

    async def _missed_a_dependency(self, task, status):
        if task.status.dependencies or not status.dependencies:
            return False
        optional = [entry.name for entry in task.spec.depends_on or () if entry.name and entry.optional]
        missing = [name for name in optional if not self._tasks.get_by_name(NAMESPACE, name)]
        for name in missing:
            await self._refresh(name)
        return any(self._tasks.get_by_name(NAMESPACE, name) for name in missing)

    async def _write(self, step):
        if not self._may_act(step):
            return None
        written = await self._store(step.task, step.decision.status)
        return written if self._tasks.get(step.uid) is written else None

    async def _take_effect(self, decision, task, snapshot):
        match decision.action:
            case Action.START:
                await self._replica.runner.start(task, snapshot.task_type)
            case Action.SEND_CHUNK:
                self._replica.chunks.send(task, snapshot.task_type, snapshot.assignment, decision.chunk)
            case Action.STOP_CHUNKS:
                self._replica.chunks.halt(task)
            case Action.INSPECT:
                await self._replica.runner.inspect(task)
            case Action.TRIGGER:
                await self._trigger(task)
            case Action.DELETE:
                await self._delete(task)

    async def _delete(self, task):
        name, version = task.metadata.name, int(task.metadata.resource_version)
        if self._wire.watched_to < version or self._replica.cache.relations_of(task).awaited:
            await sleep(_WATCH_LAG)
            return
        await self._wire.write(lambda store: store.delete(Kind.TASK, name, version))
        await self._refresh(name)

    async def _trigger(self, task):
        status = task.status
        run_id = next((run.run_id for run in status.history or () if run.outcome is Phase.SUCCEEDED), "")
        for name in status.pending_triggers or ():
            if (target := await self._refresh(name)) and (asked := request_triggered_run(target, run_id)):
                await self._store(target, asked)
                self._replica.note(f"has triggered {name}", case="a trigger")
        await self._store(task, copy_with(status, pending_triggers=None))

    async def _clean_up(self, step, leftovers):
        if not leftovers.certain:
            await self._refresh(leftovers.task_name)
        if self._tasks.get(step.uid) is step.task and self._may_act(step):
            await leftovers.clean_up()


class RateBook:
    """Of a TaskType's status, only the starts that count against its rate limit."""

    def __init__(self, replica):
        self._replica = replica
        self._types = replica.cache.types
        self._limits = {}
        self._counted = set()
        self._locked = set()

    def set_limits(self, queue, limits):
        self._limits[queue] = limits
        for limit in limits.values():
            self._replica.timeline.reached[f"work waits for {limit}"] += 1

    def limited_by(self, task_type):
        limit = self._limits.get(task_type.queue, {}).get(task_type.key.name)
        return limit and explain_limit(limit, task_type, self._replica.world.settings)

    async def count_start(self, key, token):
        if token not in self._counted and await self.pay_rate(key, even_if_over=True):
            self._counted.add(token)
        return token in self._counted

    async def pay_rate(self, key, *, even_if_over=False):
        def counted(limit, log, now):
            has_room = rate_limits.starts_allowed(limit, log, now) > 0 or even_if_over
            return (rate_limits.with_start(limit, log, now), now) if has_room else (None, None)

        return await self._change_log(key, counted)

    async def move_start(self, key, counted_at):
        self._replica.note("counts a start again", case="a late start is counted again")

        def moved(limit, log, now):
            return rate_limits.with_start_moved(limit, log, now, counted_at, now), now

        return await self._change_log(key, moved)

    async def _change_log(self, key, change):
        while key in self._locked:
            await sleep(0.02)
        task_type = self._types.get_by_name(*key)
        source = task_type.source
        log, counted_at = change(
            source.spec.rate_limit, source.status.recent_starts or (), self._replica.now()
        )
        if log is None:
            return None
        source = replace(source, status=copy_with(source.status, recent_starts=log))
        self._locked.add(key)
        try:
            return counted_at if await self._write(replace(task_type, source=source)) else None
        finally:
            self._locked.remove(key)

    async def _write(self, task_type):
        name, version = task_type.key.name, int(task_type.source.metadata.resource_version)
        try:
            self._types.put(
                await self._replica.wire.write(lambda store: store.swap(Kind.TYPE, name, version, task_type))
            )
        except ConflictError:
            await self._types.refresh(None, *task_type.key)
            return False
        return True
