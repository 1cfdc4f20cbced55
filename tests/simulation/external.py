"""An external worker, which uses `core.owning` as `client/external.py` does."""

from datetime import timedelta
from functools import partial

from tests.simulation.store import ConflictError, Kind, RequestError
from tests.simulation.timeline import Process, Signal, seconds_at, sleep
from tests.simulation.wire import Wire, persist
from tests.simulation.work import End, Order
from treadle.api.base import copy_with
from treadle.api.task_status import ExternalReport
from treadle.core.schedules import windows
from treadle.core.status.runs import build_attempt_context
from treadle.core.task import external_claims

_OWN_FOR = timedelta(seconds=4)


class ExternalWorker(Process):
    def __init__(self, world, name, types):
        super().__init__(world.timeline, name)
        self._world = world
        self._types = types
        self._wire = Wire(world, self)
        self.spawn(self._poll())

    def _latest_now(self):
        return self._wire.clock.now() + self._doubt()

    def _doubt(self):
        return timedelta(milliseconds=int(self._wire.clock.doubt() * 1000) + 1)

    async def _poll(self):
        def on_offer(store):
            offered = filter(external_claims.is_offered, store.values(Kind.TASK))
            return [task for task in offered if task.status.offer.task_type in self._types]

        while True:
            await sleep(self.timeline.between(0.2, 3))
            try:
                for task in sorted(await self._wire.read(on_offer), key=external_claims.offer_sort_key)[:2]:
                    await self._take(task)
            except RequestError:
                continue

    async def _take(self, task):
        if windows.is_closed(task, self._latest_now(), task.status):
            return
        token, record = self.timeline.token(), self._world.record
        status = external_claims.claim_offer(
            task, self.name, token, _OWN_FOR + self._doubt(), self._wire.clock.now()
        )
        record.granted_at[token] = seconds_at(task.status.offer.offered_at)
        try:
            task = await self._write(task, status)
        except ConflictError:
            return
        except RequestError:
            task = await self._read(task.metadata.name)
            if not (task and task.status.claim and task.status.claim.token == token):
                return
        self.spawn(self._carry_out(task, task.status.claim))

    async def _carry_out(self, task, claim):
        timeline, record, name = self.timeline, self._world.record, task.metadata.name
        spec = self._world.store.value(Kind.TYPE, claim.task_type).source.spec
        order, stop = Order(task.metadata.uid, claim.task_type, build_attempt_context(task, spec)), Signal()
        if self._latest_now() >= claim.deadline:
            return
        silent = timeline.chance(self._world.hazards.silent_external)
        if silent:
            record.cut_off(claim.token)
        else:
            self.spawn(self._keep(name, claim, stop))
        work = await record.perform(order, stop, limit=claim.timeout.total_seconds(), grace=0)
        if silent:
            await self._stay_silent(name, claim.token)
        outcome = ExternalReport() if work.end is End.STOPPED else ExternalReport(report=work.report)
        change = partial(external_claims.return_claim, outcome=outcome, progress=None)
        if not await persist(timeline, partial(self._change, name, claim.token, change, final=True)):
            timeline.note(self.name, f"is refused for {claim.token}", case="a stale token is refused")

    async def _stay_silent(self, name, token):
        """Chance alone seldom has it speak at the worst moment: while its successor is at work."""
        until = self.timeline.now + self.timeline.between(0, 30)
        while self.timeline.now < until:
            task = self._world.store.value(Kind.TASK, name)
            if task and task.status.claim and task.status.claim.token != token:
                self.timeline.note(self.name, f"wakes with {token}", case="a stale token meets a newer claim")
                return
            await sleep(0.2)

    async def _keep(self, name, claim, stop):
        """Extends its ownership, and stops the work when that is refused or has run out."""
        record, token = self._world.record, claim.token

        def lapse(deadline):
            if claim.deadline == deadline:
                record.cut_off(token)
                stop.set()

        def extend(status, held):
            return external_claims.extend_claim(status, held, self._latest_now(), _OWN_FOR, None)

        while record.is_live(token):
            self.after((claim.deadline - self._latest_now()).total_seconds(), partial(lapse, claim.deadline))
            await sleep(1.5)
            if not record.is_live(token):
                return
            if not (task := await persist(self.timeline, partial(self._change, name, token, extend))):
                stop.set()
                return
            claim = task.status.claim

    async def _change(self, name, token, change, *, final=False):
        """Returns the Task as written, or None if the token is stale."""
        task = await self._read(name)
        if task and (claim := external_claims.claim_for_token(task, token)):
            return await self._write(task, change(task.status, claim))
        if task and final and task.status.revoked and task.status.revoked.token == token:
            await self._write(task, copy_with(task.status, revoked=None))
        return None

    async def _read(self, name):
        return await self._wire.read(lambda store: store.value(Kind.TASK, name))

    async def _write(self, task, status):
        return (await self._wire.write(lambda store: store.write_status(task, status))).value
