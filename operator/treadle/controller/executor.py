"""Carries out one decision: the status first, by resourceVersion, and only then its effects."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from treadle.api.task import Task
from treadle.api.task_status import Phase, TaskStatus
from treadle.controller.catalog import Catalog
from treadle.controller.ownership import Ownership
from treadle.controller.start_counter import StartCounter
from treadle.controller.step import Step
from treadle.controller.tally import Tally
from treadle.core.decision import Decision, Effect, Notice, Situation
from treadle.core.lifecycle import decide, too_large
from treadle.core.requests import triggered
from treadle.kube.client import Client, Conflict, NotFound, Refused
from treadle.kube.events import EventRecorder
from treadle.kube.resources import TASKS
from treadle.runners.base import Remains, Runner
from treadle.runners.pool.chunks import ChunkRunner

log = logging.getLogger(__name__)

_WATCH_LAG = 0.05
# One thread, so that costly expressions wait only for each other and leave the loop most of the interpreter.
_PONDERING = ThreadPoolExecutor(max_workers=1, thread_name_prefix="pondering")


@dataclass(frozen=True, slots=True)
class Executor:
    client: Client
    catalog: Catalog
    runner: Runner
    chunks: ChunkRunner
    ownership: Ownership
    starts: StartCounter
    events: EventRecorder
    tally: Tally
    now: Callable[[], datetime]

    async def carry_out(self, step: Step) -> bool:
        """Returns False if the step's grant is spent or must be given back. The Task is decided again."""
        if step.effect is Effect.PONDER:
            step = await self._pondered(step)
        at, decision = step.situation, step.decision
        if not (at and decision and (step.writes or step.effect)):
            if step.remains and step.remains.tidy:
                await self._tidy(step, step.remains)
            return True
        if await self._missed_a_dependency(at.task, decision.status):
            return False
        if not await self.starts.count_before_claim(at, decision):
            return False
        try:
            task = await self._write(step, at, decision) if step.writes else at.task
            if task and await self.starts.may_take_effect(at, decision, partial(self._may_act, step)):
                await self._take_effect(decision, task, at)
        except (Conflict, NotFound):
            await self.catalog.tasks.refresh(self.client, at.task.metadata.namespace, at.task.metadata.name)
            if self.catalog.tasks.get(step.uid) is at.task:
                raise
        return step.effect is not Effect.SEND

    async def _pondered(self, step: Step) -> Step:
        """Its status is stored, and whatever else follows is decided in the loop."""
        at = step.situation
        assert at
        # The thread must not read the graph, which the loop goes on changing.
        dependencies = at.relations.gather()
        at = replace(
            at, patient=True, grant=None, relations=replace(at.relations, gather=lambda: dependencies)
        )
        decision = await asyncio.get_running_loop().run_in_executor(_PONDERING, decide, at)
        return replace(step, situation=at, decision=replace(decision, effect=None))

    async def _missed_a_dependency(self, task: Task, status: TaskStatus) -> bool:
        """An optional dependency that is missing may only be late on the watch."""
        if task.status.dependencies or not status.dependencies:
            return False
        tasks, namespace = self.catalog.tasks, task.metadata.namespace
        optional = [entry.name for entry in task.spec.depends_on or () if entry.name and entry.optional]
        missing = [name for name in optional if not tasks.named(namespace, name)]
        for name in missing:
            await tasks.refresh(self.client, namespace, name)
        return any(tasks.named(namespace, name) for name in missing)

    async def _may_act(self, step: Step) -> bool:
        """Any pause that the API server has asked for comes first, since the queue may move during it."""
        await self.client.wait_turn()
        return self.ownership.still_holds(step.queue, step.epoch)

    async def _write(self, step: Step, at: Situation, decision: Decision) -> Task | None:
        """Returns the Task as written, unless something else has already changed it again."""
        if not await self._may_act(step):
            return None
        task, status = at.task, decision.status
        try:
            body = await self.client.replace_status(TASKS, task.metadata, status)
        except Refused as error:
            self.tally.refused(step, decision, error)
            if not error.too_large or status.reason == (last_resort := too_large(at)).status.reason:
                raise
            await self._write(step, at, last_resort)
            return None
        self.catalog.tasks.put(body)
        self.tally.written(step, at, decision)
        _log_change(task, status)
        for notice in decision.notices:
            self.events.record(task, task.status.run_id or status.run_id or "", notice, self.now())
        written = self.catalog.tasks.get(step.uid)
        return (
            written
            if written and written.metadata.resource_version == body["metadata"]["resourceVersion"]
            else None
        )

    async def _take_effect(self, decision: Decision, task: Task, at: Situation) -> None:
        effect = decision.effect
        if effect is Effect.START:
            assert at.task_type
            await self.runner.start(task, at.task_type)
        elif effect is Effect.SEND:
            assert at.task_type
            assert at.grant
            assert decision.chunk
            self.chunks.send(task, at.task_type, at.grant, decision.chunk)
        elif effect is Effect.HALT:
            self.chunks.halt(task)
        elif effect is Effect.INSPECT:
            await self.runner.inspect(task)
        elif effect is Effect.TRIGGER:
            await self._trigger(task)
        elif effect is Effect.DELETE:
            await self._delete(task)

    async def _delete(self, task: Task) -> None:
        if not self.catalog.has_watched_past(task) or self.catalog.relations_of(task).awaited:
            # A Task that waits for this one may be on its way.
            await asyncio.sleep(_WATCH_LAG)
            return
        about = task.metadata
        path = TASKS.path(about.namespace, about.name)
        await self.client.delete(path, uid=about.uid, resourceVersion=about.resource_version)
        await self.catalog.tasks.refresh(self.client, about.namespace, about.name)
        log.info(
            "Deleted by %s",
            "its result" if task.status.delete_requested else "ttlAfterFinished",
            extra=log_fields(task),
        )

    async def _trigger(self, task: Task) -> None:
        """Any replica may write a request to a Task's status; the Task's own owner then acts on it."""
        tasks, namespace, status = self.catalog.tasks, task.metadata.namespace, task.status
        run_id = next((run.run_id for run in status.history or () if run.outcome is Phase.SUCCEEDED), "")
        for name in status.pending_triggers or ():
            await tasks.refresh(self.client, namespace, name)
            if (target := tasks.named(namespace, name)) is None:
                notice = Notice(
                    "TriggerNotFound",
                    f"There is no Task {name} to trigger. Apply it, or correct spec.triggers.",
                )
                self.events.record(task, run_id, notice, self.now())
            elif asked := triggered(target, run_id):
                tasks.put(await self.client.replace_status(TASKS, target.metadata, asked))
        tasks.put(await self.client.replace_status(TASKS, task.metadata, status.but(pending_triggers=None)))

    async def _tidy(self, step: Step, remains: Remains) -> None:
        """What looks left over may belong to a claim that our watch has not brought yet, so ask first."""
        assert remains.tidy
        tasks = self.catalog.tasks
        if not remains.certain:
            await tasks.refresh(self.client, remains.queue.namespace, remains.task_name)
        seen, current = step.task, tasks.get(step.uid)
        unchanged = current is seen or (seen is None and current and current.metadata.deletion_timestamp)
        if unchanged and not tasks.is_unreadable(step.uid) and await self._may_act(step):
            await remains.tidy()


def _log_change(task: Task, status: TaskStatus) -> None:
    before, run = task.status, status.history[0] if status.history else None
    if run and run.run_id != status.run_id and run.run_id == before.run_id:
        # The status has gone straight on to the next run.
        details = {"runId": run.run_id, "phase": run.outcome, "attempts": run.attempts}
        log.info("%s", run.error or "The run succeeded.", extra=log_fields(task) | details)
    if (status.phase, status.reason) != (before.phase, before.reason):
        details = {
            "runId": status.run_id or "",
            "phase": status.phase,
            "reason": status.reason,
            "attempts": status.attempts,
        }
        log.info("%s", status.message, extra=log_fields(task) | details)


def log_fields(task: Task) -> dict[str, object]:
    return {"namespace": task.metadata.namespace, "task": task.metadata.name, "runId": task.status.run_id}
