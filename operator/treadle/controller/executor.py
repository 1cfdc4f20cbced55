"""Carries out one decision: the status first, by resourceVersion, and only then its effects."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from treadle.api.base import copy_with
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Phase, TaskStatus
from treadle.controller.metrics.counters import TaskCounters
from treadle.controller.rate_limiter import StartCounter
from treadle.controller.reconciler import ReconcileResult
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.task_cache import TaskCache
from treadle.core.task.decision import Action, Decision, Event, Snapshot
from treadle.core.task.lifecycle import decide, fail_as_too_large
from treadle.core.task.requests import request_triggered_run
from treadle.kube.client import ApiError, ConflictError, KubeClient, NotFoundError
from treadle.kube.events import EventRecorder
from treadle.kube.resources import TASKS
from treadle.runners.interface import Leftovers, Runner
from treadle.runners.pool.chunks import ChunkRunner

log = logging.getLogger(__name__)

_WATCH_LAG = 0.05
# One thread, so that costly expressions wait only for each other and leave the loop most of the interpreter.
_PONDERING = ThreadPoolExecutor(max_workers=1, thread_name_prefix="pondering")


@dataclass(frozen=True, slots=True)
class ResultExecutor:
    client: KubeClient
    cache: TaskCache
    runner: Runner
    chunks: ChunkRunner
    ownership: QueueOwnership
    starts: StartCounter
    events: EventRecorder
    counters: TaskCounters
    now: Callable[[], datetime]

    async def carry_out(self, step: ReconcileResult) -> bool:
        """Returns False if the step's grant is spent or must be given back. The Task is decided again."""
        if step.action is Action.EVALUATE_IN_BACKGROUND:
            step = await self._pondered(step)
        snapshot, decision = step.snapshot, step.decision
        if not (snapshot and decision and (step.writes or step.action)):
            if step.leftovers and step.leftovers.clean_up:
                await self._clean_up(step, step.leftovers)
            return True
        if await self._missed_a_dependency(snapshot.task, decision.status):
            return False
        if not await self.starts.count_before_claim(snapshot, decision):
            return False
        try:
            task = await self._write(step, snapshot, decision) if step.writes else snapshot.task
            if task and await self.starts.may_take_effect(snapshot, decision, partial(self._may_act, step)):
                await self._take_effect(decision, task, snapshot)
        except (ConflictError, NotFoundError):
            await self.cache.tasks.refresh(
                self.client, snapshot.task.metadata.namespace, snapshot.task.metadata.name
            )
            if self.cache.tasks.get(step.uid) is snapshot.task:
                raise
        return step.action is not Action.SEND_CHUNK

    async def _pondered(self, step: ReconcileResult) -> ReconcileResult:
        """Its status is stored, and whatever else follows is decided in the loop."""
        snapshot = step.snapshot
        assert snapshot
        # The thread must not read the graph, which the loop goes on changing.
        dependencies = snapshot.relations.gather()
        snapshot = replace(
            snapshot,
            in_background=True,
            assignment=None,
            relations=replace(snapshot.relations, gather=lambda: dependencies),
        )
        decision = await asyncio.get_running_loop().run_in_executor(_PONDERING, decide, snapshot)
        return replace(step, snapshot=snapshot, decision=replace(decision, action=None))

    async def _missed_a_dependency(self, task: Task, status: TaskStatus) -> bool:
        """An optional dependency that is missing may only be late on the watch."""
        if task.status.dependencies or not status.dependencies:
            return False
        tasks, namespace = self.cache.tasks, task.metadata.namespace
        optional = [entry.name for entry in task.spec.depends_on or () if entry.name and entry.optional]
        missing = [name for name in optional if not tasks.get_by_name(namespace, name)]
        for name in missing:
            await tasks.refresh(self.client, namespace, name)
        return any(tasks.get_by_name(namespace, name) for name in missing)

    async def _may_act(self, step: ReconcileResult) -> bool:
        """Any pause that the API server has asked for comes first, since the queue may move during it."""
        await self.client.wait_until_unthrottled()
        return self.ownership.still_holds(step.queue, step.epoch)

    async def _write(self, step: ReconcileResult, snapshot: Snapshot, decision: Decision) -> Task | None:
        """Returns the Task as written, unless something else has already changed it again."""
        if not await self._may_act(step):
            return None
        task, status = snapshot.task, decision.status
        try:
            body = await self.client.replace_status(TASKS, task.metadata, status)
        except ApiError as error:
            self.counters.refused(step, decision, error)
            if (
                not error.too_large
                or status.reason == (last_resort := fail_as_too_large(snapshot)).status.reason
            ):
                raise
            await self._write(step, snapshot, last_resort)
            return None
        self.cache.tasks.put(body)
        self.counters.written(step, snapshot, decision)
        _log_change(task, status)
        for event in decision.events:
            self.events.record(task, task.status.run_id or status.run_id or "", event, self.now())
        written = self.cache.tasks.get(step.uid)
        return (
            written
            if written and written.metadata.resource_version == body["metadata"]["resourceVersion"]
            else None
        )

    async def _take_effect(self, decision: Decision, task: Task, snapshot: Snapshot) -> None:
        action = decision.action
        if action is Action.START:
            assert snapshot.task_type
            await self.runner.start(task, snapshot.task_type)
        elif action is Action.SEND_CHUNK:
            assert snapshot.task_type
            assert snapshot.assignment
            assert decision.chunk
            self.chunks.send(task, snapshot.task_type, snapshot.assignment, decision.chunk)
        elif action is Action.STOP_CHUNKS:
            self.chunks.halt(task)
        elif action is Action.INSPECT:
            await self.runner.inspect(task)
        elif action is Action.TRIGGER:
            await self._trigger(task)
        elif action is Action.DELETE:
            await self._delete(task)

    async def _delete(self, task: Task) -> None:
        if not self.cache.has_watched_past(task) or self.cache.relations_of(task).awaited:
            # A Task that waits for this one may be on its way.
            await asyncio.sleep(_WATCH_LAG)
            return
        about = task.metadata
        path = TASKS.path(about.namespace, about.name)
        await self.client.delete(path, uid=about.uid, resourceVersion=about.resource_version)
        await self.cache.tasks.refresh(self.client, about.namespace, about.name)
        log.info(
            "Deleted by %s",
            "its result" if task.status.delete_requested else "ttlAfterFinished",
            extra=log_fields(task),
        )

    async def _trigger(self, task: Task) -> None:
        """Any replica may write a request to a Task's status; the Task's own owner then acts on it."""
        tasks, namespace, status = self.cache.tasks, task.metadata.namespace, task.status
        run_id = next((run.run_id for run in status.history or () if run.outcome is Phase.SUCCEEDED), "")
        for name in status.pending_triggers or ():
            await tasks.refresh(self.client, namespace, name)
            if (target := tasks.get_by_name(namespace, name)) is None:
                event = Event(
                    Reason.TRIGGER_NOT_FOUND,
                    f"There is no Task {name} to trigger. Apply it, or correct spec.triggers.",
                )
                self.events.record(task, run_id, event, self.now())
            elif asked := request_triggered_run(target, run_id):
                tasks.put(await self.client.replace_status(TASKS, target.metadata, asked))
        tasks.put(
            await self.client.replace_status(TASKS, task.metadata, copy_with(status, pending_triggers=None))
        )

    async def _clean_up(self, step: ReconcileResult, leftovers: Leftovers) -> None:
        """What looks left over may belong to a claim that our watch has not brought yet, so ask first."""
        assert leftovers.clean_up
        tasks = self.cache.tasks
        if not leftovers.certain:
            await tasks.refresh(self.client, leftovers.queue.namespace, leftovers.task_name)
        seen, current = step.task, tasks.get(step.uid)
        unchanged = current is seen or (seen is None and current and current.metadata.deletion_timestamp)
        if unchanged and not tasks.is_unreadable(step.uid) and await self._may_act(step):
            await leftovers.clean_up()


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
