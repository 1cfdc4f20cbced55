"""Reconciles one Task: takes a snapshot of it, asks `core` for a decision, and updates its queue.

Nothing here does I/O. The executor writes the status afterwards.
"""

from dataclasses import dataclass
from datetime import datetime
from functools import partial

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.controller.dispatcher import Dispatcher
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.run_webhook import RunWebhookSender
from treadle.controller.task_cache import TaskCache
from treadle.controller.task_type_status import TaskTypeStatusWriter
from treadle.controller.work_queue import WorkQueue
from treadle.core.attempts.states import AttemptObservation, RunningChunks
from treadle.core.queues.cache import Assignment, QueueCache
from treadle.core.queues.dispatch import Usage
from treadle.core.task.claims import get_queue_usage
from treadle.core.task.decision import Action, Decision, QueueOwner, Snapshot
from treadle.core.task.lifecycle import decide
from treadle.core.task_types.keys import QueueKey
from treadle.core.task_types.policy import queue_of
from treadle.kube.clock import Clock
from treadle.runners.interface import Leftovers
from treadle.runners.registry import RunnerRegistry


@dataclass(frozen=True, slots=True)
class ReconcileResult:
    """Everything that must be done for one Task now."""

    uid: str
    queue: QueueKey
    epoch: int
    task: Task | None
    leftovers: Leftovers | None
    snapshot: Snapshot | None = None
    """None if the Task is deleted or belongs to another replica, so that only its leftovers are handled."""
    decision: Decision | None = None

    @property
    def changes_status(self) -> bool:
        return bool(self.task and self.decision and self.decision.status != self.task.status)

    @property
    def action(self) -> Action | None:
        return self.decision.action if self.decision else None

    @property
    def has_work(self) -> bool:
        return bool(self.changes_status or self.action or (self.leftovers and self.leftovers.clean_up))

    @property
    def is_low_priority(self) -> bool:
        """Whether the result neither takes nor frees capacity. Capacity bounds how many others exist."""
        task, decision, leftovers = self.task, self.decision, self.leftovers
        has_attempt = task and decision and (task.status.claim_or_offer or decision.status.claim_or_offer)
        uses_capacity = has_attempt or (leftovers and leftovers.usages)
        # Background evaluations wait for their own thread, and must not occupy the low-priority slots.
        return not (uses_capacity or self.action is Action.EVALUATE_IN_BACKGROUND)


@dataclass(frozen=True, slots=True)
class Reconciler:
    replica_name: str
    settings: Settings
    clock: Clock
    cache: TaskCache
    work_queue: WorkQueue
    queue_cache: QueueCache
    ownership: QueueOwnership
    runners: RunnerRegistry
    dispatcher: Dispatcher
    type_status_writer: TaskTypeStatusWriter
    run_webhook: RunWebhookSender

    def reconcile(self, uid: str, *, in_progress: bool) -> ReconcileResult | None:
        """Returns None if the Task is another replica's responsibility.

        While an earlier result is `in_progress`, nothing is decided and only the Task's usage is updated.
        """
        now, task = self.clock.now(), self.cache.tasks.get(uid)
        if task and task.metadata.deletion_timestamp:
            task = None
        attempt, leftovers, result = AttemptObservation(), None, None
        try:
            if task and task.status.claim:
                attempt = self.runners.for_claim(task).observe(task)
            leftovers = self.runners.leftovers(uid, task, now)
            leftovers_queue = leftovers.queue if leftovers else None
            queue = queue_of(task, self.cache.type_of(task)) if task else leftovers_queue
            if self.queue_cache.set_queue(uid, queue):
                self.ownership.request_rebalance()
            if not in_progress:
                result = self._decide(uid, task, queue, attempt, leftovers, now)
                if not (result and result.snapshot):
                    self.run_webhook.sync_runs(uid, None)
                self._update_queue_entry(uid, result.decision if result else None, leftovers)
        except Exception:
            # The Task leaves its queue, so that it holds up no other. Its running attempt still counts.
            if not in_progress:
                self.queue_cache.set_entry(uid, None)
                self.queue_cache.assignments.pop(uid, None)
            raise
        finally:
            usages = self._current_usage(uid, task, attempt, now) + (leftovers.usages if leftovers else ())
            self.queue_cache.set_usage(uid, usages)
        return result

    def _decide(
        self,
        uid: str,
        task: Task | None,
        queue: QueueKey | None,
        attempt: AttemptObservation,
        leftovers: Leftovers | None,
        now: datetime,
    ) -> ReconcileResult | None:
        # A Task that this release cannot parse must not be treated as deleted, which would stop its work.
        if self.cache.tasks.is_unreadable(uid):
            return None
        if not (task and queue) or (epoch := self.ownership.epoch_of(queue)) is None:
            # The Task is deleted or in another replica's queue, but may have left something in one of ours.
            if leftovers and (epoch := self.ownership.epoch_of(leftovers.queue)) is not None:
                return ReconcileResult(uid, leftovers.queue, epoch, task, leftovers)
            return None
        task_type = self.cache.type_of(task)
        snapshot = Snapshot(
            task=task,
            task_type=task_type,
            settings=self.settings,
            owner=QueueOwner(self.replica_name, epoch, self.ownership.membership.reconnected_at),
            now=now,
            attempt=attempt,
            earlier_attempt_live=bool(leftovers and leftovers.usages),
            assignment=self._valid_assignment(task, queue, epoch),
            limited_by=self.type_status_writer.limiting_cause(task_type) if task_type else None,
            runner_problem=self.runners.for_type(task_type).pool_status(task_type).problem
            if task_type
            else None,
            reported_run_ids=self.run_webhook.sync_runs(uid, task),
            preempted=self.dispatcher.is_preempted(queue, uid),
            relations=self.cache.relations_of(task),
            lookup_task_type=partial(self.cache.types.get_by_name, task.metadata.namespace),
        )
        return ReconcileResult(uid, queue, epoch, task, leftovers, snapshot, decide(snapshot))

    def _valid_assignment(self, task: Task, queue: QueueKey, epoch: int) -> Assignment | None:
        """Discards an assignment from an earlier epoch, or one whose attempt has ended."""
        uid, claim = task.metadata.uid, task.status.claim
        if (assignment := self.queue_cache.assignments.get(uid)) is None:
            return None
        in_use = claim is not None and claim.token == assignment.token
        if (assignment.queue, assignment.epoch) != (queue, epoch) or (assignment.token_used and not in_use):
            del self.queue_cache.assignments[uid]
            return None
        assignment.token_used = in_use
        return assignment

    def _update_queue_entry(self, uid: str, decision: Decision | None, leftovers: Leftovers | None) -> None:
        entry = decision.entry if decision else None
        if assignment := self.queue_cache.assignments.get(uid):
            if not (still_needed := assignment.is_valid_for(entry)):
                self.queue_cache.mark_started(assignment)
            if still_needed or (decision and assignment.token_used):
                entry = None
            else:
                del self.queue_cache.assignments[uid]
        self.queue_cache.set_entry(uid, entry)
        requeue_times = (decision and decision.requeue_at, leftovers and leftovers.requeue_at)
        self.work_queue.timers.set(uid, min((time for time in requeue_times if time), default=None))

    def _current_usage(
        self, uid: str, task: Task | None, attempt: AttemptObservation, now: datetime
    ) -> tuple[Usage, ...]:
        # A claim that waits in the queue for its Job uses no capacity. A forEach uses only its chunks'.
        uses_none = self.queue_cache.is_pending(uid) or isinstance(attempt.state, RunningChunks)
        if task and task.status.claim_or_offer and not uses_none:
            return (get_queue_usage(task, attempt, now),)
        if (assignment := self.queue_cache.assignments.get(uid)) is None:
            return ()
        entry, queue, worker = assignment.entry, assignment.queue, assignment.worker
        uncounted = assignment.counted_at is None and not entry.claimed
        usage = Usage(uid, queue, entry.task_type, entry.cost, worker=worker, not_yet_rate_counted=uncounted)
        return (usage,)
