"""A Job and its pod as one value: what a node does with it, and what `runners/job/` makes of that."""

import json
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from tests.simulation.store import NAMESPACE, Cache, ConflictError, Kind, Store
from tests.simulation.timeline import Process, Signal, moment, sleep
from tests.simulation.work import End, Order
from treadle.api.task_status import Cause
from treadle.core.attempts.states import AttemptObservation, Exited, NotCreated, Running, Starting, WorkerLost
from treadle.core.queues.dispatch import Usage
from treadle.core.status.runs import build_attempt_context, claim_of
from treadle.core.task_types.policy import QueueKey
from treadle.runners.interface import Leftovers
from treadle.runners.job.manifest import job_name

BAD_IMAGE = "missing:1"
_GRACE = 2
_CUT_OFF_AFTER = timedelta(seconds=10)
_KEEP_FOR = timedelta(seconds=40)
_NO_IMAGE = Cause(reason="ErrImagePull", message="The image cannot be pulled.")


@dataclass(frozen=True)
class Job:
    name: str
    order: Order
    queue: QueueKey
    cost: int
    image: str
    state: object = Starting()
    finished_at: datetime | None = None
    gone_by: datetime | None = None
    """Set once it is being deleted."""


def delete_job(store, name, now):
    job = store.value(Kind.JOB, name)
    if job and job.finished_at:
        store.delete(Kind.JOB, name)
    elif job and not job.gone_by:
        store.put(Kind.JOB, name, replace(job, gone_by=moment(now + _GRACE)))


class Nodes(Process):
    def __init__(self, world):
        super().__init__(world.timeline, "nodes")
        self._world = world
        self._store = world.store
        self._stops = {}
        self._silent_until = {}
        world.store.listeners.append(self._on_change)

    def evict(self, job):
        self.timeline.note(self.name, f"evict {job.name}")
        self._world.record.lose(job.order.token)
        delete_job(self._store, job.name, self.timeline.now)

    def silence(self, job, seconds):
        if isinstance(job.state, Running) and not job.gone_by:
            self.timeline.note(self.name, f"lose touch with {job.name} for {seconds:.0f} s")
            self._world.record.cut_off(job.order.token)
            self._silent_until[job.name] = self.timeline.now + seconds
            self._change(job.name, state=replace(job.state, cut_off=True))

    def _on_change(self, kind, old, new):
        if kind is Kind.JOB and new and not old:
            self._stops[new.name] = Signal()
            self.spawn(self._run(new.value, self._stops[new.name]))
        elif kind is Kind.JOB and new and new.value.gone_by:
            self.after(self._silent_until.get(new.name, 0) - self.timeline.now, self._stops[new.name].set)

    async def _run(self, job, stop):
        timeline = self.timeline
        stopped = await stop.take(timeline.between(0.1, 2))
        if not stopped and job.image == BAD_IMAGE:
            self._change(job.name, state=Starting(_NO_IMAGE))
            await stop.take(float("inf"))
        elif not stopped:
            self._change(job.name, state=Running(moment(timeline.now)))
            # The operator keeps a Job's time. The kubelet's own deadline is far later.
            work = await self._world.record.perform(job.order, stop, limit=float("inf"), grace=_GRACE)
            await sleep(self._silent_until.get(job.name, 0) - timeline.now)
            if work.end is not End.STOPPED and not self._store.value(Kind.JOB, job.name).gone_by:
                exited = Exited(int(work.end is End.FAILED), json.dumps(work.report).encode())
                self._change(job.name, state=exited, finished_at=moment(timeline.now))
                return
        self._store.delete(Kind.JOB, job.name)

    def _change(self, name, **changes):
        self._store.put(Kind.JOB, name, replace(self._store.value(Kind.JOB, name), **changes))


class JobRunner:
    def __init__(self, replica):
        self._replica = replica
        self._jobs = Cache(Kind.JOB, replica.wire, self._on_job)
        self._of_task = {}
        self._confirmed_at = {}

    def observe(self, task):
        name = job_name(task)
        job = self._jobs.get_by_name(NAMESPACE, name)
        state = (
            NotCreated() if job is None else WorkerLost("its pod was deleted") if job.gone_by else job.state
        )
        return AttemptObservation(state, job and name, self._confirmed_at.get(name))

    async def start(self, task, task_type):
        claim, name, spec = claim_of(task), job_name(task), task_type.source.spec
        order = Order(task.metadata.uid, claim.task_type, build_attempt_context(task, spec))
        job = Job(name, order, QueueKey(NAMESPACE, claim.queue), claim.cost, spec.image)
        create = partial(Store.swap, kind=Kind.JOB, name=name, version=None, value=job)
        try:
            self._jobs.put(await self._replica.wire.write(create, odds=20))
        except ConflictError:
            await self._jobs.refresh(None, NAMESPACE, name)

    async def inspect(self, task):
        name, now = job_name(task), self._replica.now()
        await self._jobs.refresh(None, NAMESPACE, name)
        self._confirmed_at[name] = now

    async def refresh(self, _namespace):
        await self._jobs.relist()

    def leftovers(self, uid, task, now):
        claimed = job_name(task) if task and task.status.claim else None
        left = [job for name, job in self._of_task.get(uid, {}).items() if name != claimed]
        if not left:
            return None
        usages, wakes, unwanted = [], [], []
        for job in left:
            until = (
                job.gone_by + _CUT_OFF_AFTER
                if job.gone_by
                else job.finished_at and job.finished_at + _KEEP_FOR
            )
            wakes += [until] if until and until > now else []
            if not job.finished_at and (until is None or until > now):
                usages.append(Usage(uid, job.queue, job.order.task_type, job.cost, leaving=True))
            if not job.gone_by and not (task and until and until > now):
                unwanted.append(job.name)
        clean_up = partial(self._delete, unwanted) if unwanted else None
        last = left[-1]
        return Leftovers(
            last.order.context.name, last.queue, tuple(usages), clean_up, min(wakes, default=None)
        )

    async def _delete(self, names):
        def delete(name, store):
            delete_job(store, name, self._replica.timeline.now)
            return store.get(Kind.JOB, name)

        for name in names:
            known = self._jobs.entry(name)
            if entry := await self._replica.wire.write(partial(delete, name)):
                self._jobs.put(entry)
            elif known:
                self._jobs.drop(known.uid)

    def _on_job(self, old, new):
        job = new or old
        jobs = self._of_task.setdefault(job.order.uid, {})
        if new:
            jobs[job.name] = new
        else:
            del jobs[job.name]
        self._confirmed_at.pop(job.name, None)
        self._replica.work_queue.add(job.order.uid)
