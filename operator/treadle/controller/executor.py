"""Carries out the result of a reconcile: it writes the status first, and only then performs the action.

The write is conditional on the Task's resourceVersion, so a decision made on a stale Task has no effect.
"""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Phase, TaskStatus
from treadle.controller.metrics.counters import TaskCounters
from treadle.controller.rate_limiter import RateLimiter
from treadle.controller.reconciler import ReconcileResult
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.task_cache import TaskCache
from treadle.core.status.runs import clear_pending_triggers
from treadle.core.task.decision import Action, Decision, Event, Snapshot
from treadle.core.task.lifecycle import decide, fail_as_too_large
from treadle.core.task.requests import request_triggered_run
from treadle.kube.client import ApiError, ConflictError, NotFoundError
from treadle.kube.events import EventRecorder
from treadle.kube.resources import TASKS
from treadle.kube.store import Store
from treadle.runners.interface import Leftovers
from treadle.runners.registry import RunnerRegistry

log = logging.getLogger(__name__)

_WATCH_LAG_SECONDS = 0.05
# With one thread, slow expressions wait only for each other and leave most of the interpreter to the loop.
_EVALUATION_THREAD = ThreadPoolExecutor(max_workers=1, thread_name_prefix="expressions")


@dataclass(frozen=True, slots=True)
class DecisionExecutor:
    store: Store
    cache: TaskCache
    ownership: QueueOwnership
    runners: RunnerRegistry
    rate_limiter: RateLimiter
    events: EventRecorder
    counters: TaskCounters

    async def execute(self, result: ReconcileResult) -> bool:
        """Returns whether the Task keeps the capacity that was assigned to it."""
        if result.action is Action.EVALUATE_IN_BACKGROUND:
            result = await _decide_in_background(result)
        snapshot, decision = result.snapshot, result.decision
        if not (snapshot and decision and (result.changes_status or result.action)):
            if result.leftovers:
                await self._clean_up(result, result.leftovers)
            return True
        if await self._missed_optional_dependency(snapshot.task, decision.status):
            return False
        if not await self.rate_limiter.count_before_claim(snapshot, decision):
            return False
        try:
            task = (
                await self._write_status(result, snapshot, decision)
                if result.changes_status
                else snapshot.task
            )
            still_owner = partial(self._still_owns_queue, result)
            if task and await self.rate_limiter.confirm_action(snapshot, decision, still_owner):
                await self._perform_action(task, snapshot, decision)
        except (ConflictError, NotFoundError):
            await self.cache.tasks.refresh(snapshot.task.metadata.namespace, snapshot.task.metadata.name)
            if self.cache.tasks.get(result.uid) is snapshot.task:
                raise
        return result.action is not Action.SEND_CHUNK

    async def _write_status(
        self, result: ReconcileResult, snapshot: Snapshot, decision: Decision
    ) -> Task | None:
        """Returns the Task as it was written, or None if the action must not follow."""
        if not await self._still_owns_queue(result):
            return None
        task, status = snapshot.task, decision.status
        try:
            body = await self.store.replace_status(TASKS, task.metadata, status)
        except ApiError as error:
            if isinstance(error, ConflictError):
                self.counters.count_conflict(result.queue, task, decision)
            if not error.too_large or status.reason == Reason.TOO_LARGE:
                raise
            await self._write_status(result, snapshot, fail_as_too_large(snapshot))
            return None
        self.cache.tasks.put(body)
        self.counters.count_status_change(result.queue, snapshot, decision)
        _log_status_change(task, status)
        for event in decision.events:
            self.events.record(task, task.status.run_id or status.run_id or "", event)
        latest = self.cache.tasks.get(result.uid)
        return (
            latest
            if latest and latest.metadata.resource_version == body["metadata"]["resourceVersion"]
            else None
        )

    async def _perform_action(self, task: Task, snapshot: Snapshot, decision: Decision) -> None:
        task_type, assignment = snapshot.task_type, snapshot.assignment
        match decision.action:
            case Action.START:
                assert task_type
                await self.runners.for_claim(task).start(task, task_type)
            case Action.INSPECT:
                await self.runners.for_claim(task).inspect(task)
            case Action.SEND_CHUNK:
                assert task_type
                assert assignment
                assert decision.chunk
                self.runners.for_claim(task).send_chunk(task, task_type, assignment, decision.chunk)
            case Action.STOP_CHUNKS:
                self.runners.for_claim(task).stop_chunks(task)
            case Action.TRIGGER:
                await self._trigger_other_tasks(task)
            case Action.DELETE:
                await self._delete_task(task)

    async def _trigger_other_tasks(self, task: Task) -> None:
        """Any replica may write a run request to a Task's status. That Task's own owner then acts on it."""
        tasks, namespace, status = self.cache.tasks, task.metadata.namespace, task.status
        run_id = next((run.run_id for run in status.history or () if run.outcome is Phase.SUCCEEDED), "")
        for name in status.pending_triggers or ():
            await tasks.refresh(namespace, name)
            if (target := tasks.get_by_name(namespace, name)) is None:
                message = f"There is no Task {name} to trigger. Apply it, or correct spec.triggers."
                self.events.record(task, run_id, Event(Reason.TRIGGER_NOT_FOUND, message))
            elif requested := request_triggered_run(target, run_id):
                tasks.put(await self.store.replace_status(TASKS, target.metadata, requested))
        tasks.put(await self.store.replace_status(TASKS, task.metadata, clear_pending_triggers(status)))

    async def _delete_task(self, task: Task) -> None:
        namespace, name, version = task.metadata.namespace, task.metadata.name, task.metadata.resource_version
        # The response to our write arrives before the watch events of Tasks created just before it, and one
        # of those may depend on this Task.
        if (
            not self.cache.tasks.has_watched_up_to(namespace, int(version))
            or self.cache.relations_of(task).is_needed
        ):
            await asyncio.sleep(_WATCH_LAG_SECONDS)
            return
        await self.store.delete(TASKS, namespace, name, uid=task.metadata.uid, resourceVersion=version)
        await self.cache.tasks.refresh(namespace, name)
        cause = "its result" if task.status.delete_requested else "ttlAfterFinished"
        log.info("Deleted by %s", cause, extra=log_fields(task))

    async def _clean_up(self, result: ReconcileResult, leftovers: Leftovers) -> None:
        if leftovers.clean_up is None:
            return
        tasks = self.cache.tasks
        if not leftovers.all_claims_seen:
            # What looks like a leftover may belong to a claim that the watch has not delivered yet.
            await tasks.refresh(leftovers.queue.namespace, leftovers.task_name)
        current = tasks.get(result.uid)
        still_deleted = result.task is None and current and current.metadata.deletion_timestamp
        unchanged = (current is result.task or still_deleted) and not tasks.is_unreadable(result.uid)
        if unchanged and await self._still_owns_queue(result):
            await leftovers.clean_up()

    async def _missed_optional_dependency(self, task: Task, status: TaskStatus) -> bool:
        """An optional dependency that seems not to exist may only be late on the watch."""
        if task.status.dependencies or not status.dependencies:
            return False
        tasks, namespace = self.cache.tasks, task.metadata.namespace
        optional = [entry.name for entry in task.spec.depends_on or () if entry.name and entry.optional]
        missing = [name for name in optional if not tasks.get_by_name(namespace, name)]
        for name in missing:
            await tasks.refresh(namespace, name)
        return any(tasks.get_by_name(namespace, name) for name in missing)

    async def _still_owns_queue(self, result: ReconcileResult) -> bool:
        # The queue may move to another replica while the API server throttles us, so that wait comes first.
        await self.store.wait_until_unthrottled()
        return self.ownership.still_owns(result.queue, result.epoch)


async def _decide_in_background(result: ReconcileResult) -> ReconcileResult:
    """Only the new status is kept. Any action follows from the next reconcile, in the loop."""
    assert result.snapshot
    # The thread must not read the dependency graph, which the loop keeps changing.
    dependencies = result.snapshot.relations.get_results()
    relations = replace(result.snapshot.relations, get_results=lambda: dependencies)
    snapshot = replace(result.snapshot, in_background=True, assignment=None, relations=relations)
    decision = await asyncio.get_running_loop().run_in_executor(_EVALUATION_THREAD, decide, snapshot)
    return replace(result, snapshot=snapshot, decision=replace(decision, action=None))


def _log_status_change(task: Task, status: TaskStatus) -> None:
    before, run = task.status, status.history[0] if status.history else None
    if run and run.run_id != status.run_id and run.run_id == before.run_id:
        # The same write finished one run and began the next.
        fields = {"runId": run.run_id, "phase": run.outcome, "attempts": run.attempts}
        log.info("%s", run.error or "The run succeeded.", extra=log_fields(task) | fields)
    if (status.phase, status.reason) != (before.phase, before.reason):
        fields = {"phase": status.phase, "reason": status.reason, "attempts": status.attempts}
        log.info("%s", status.message, extra=log_fields(task) | {"runId": status.run_id or ""} | fields)


def log_fields(task: Task) -> dict[str, object]:
    return {"namespace": task.metadata.namespace, "task": task.metadata.name, "runId": task.status.run_id}
