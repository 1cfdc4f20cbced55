"""All that is to be done for one Task now."""

from collections.abc import Callable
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
from treadle.core.task.claims import usage_of
from treadle.core.task.decision import Action, Decision, QueueOwner, Snapshot
from treadle.core.task.lifecycle import decide
from treadle.core.task_types.policy import QueueKey, queue_of
from treadle.runners.interface import Leftovers, Runner
from treadle.runners.pool.manager import PoolManager


@dataclass(frozen=True, slots=True)
class ReconcileResult:
    uid: str
    queue: QueueKey
    epoch: int
    task: Task | None
    snapshot: Snapshot | None
    """None for a Task that is deleted or another replica's, of which only `remains` are ours."""
    decision: Decision | None
    leftovers: Leftovers | None

    @property
    def writes(self) -> bool:
        return bool(self.task and self.decision and self.decision.status != self.task.status)

    @property
    def action(self) -> Action | None:
        return self.decision.action if self.decision else None

    @property
    def idle(self) -> bool:
        return not (self.writes or self.action or (self.leftovers and self.leftovers.clean_up))

    @property
    def routine(self) -> bool:
        """No capacity hangs on it, so it can wait. Capacity bounds how many other steps there can be."""
        task, decision, leftovers = self.task, self.decision, self.leftovers
        admitted = task and decision and (task.status.claim_or_offer or decision.status.claim_or_offer)
        # Pondering has a line of its own, and must not hold up this one.
        return not (
            admitted or (leftovers and leftovers.usages) or self.action is Action.EVALUATE_IN_BACKGROUND
        )


@dataclass(frozen=True, slots=True)
class Reconciler:
    replica: str
    settings: Settings
    cache: TaskCache
    runner: Runner
    pools: PoolManager
    ownership: QueueOwnership
    queue_cache: QueueCache
    dispatcher: Dispatcher
    type_statuses: TaskTypeStatusWriter
    work_queue: WorkQueue
    reporter: RunWebhookSender
    now: Callable[[], datetime]

    def reconcile(self, uid: str, *, in_hand: bool) -> ReconcileResult | None:
        """The Task's next step, if it is this replica's to take.

        While an earlier step is `in_hand` nothing is decided, and the Task keeps its ticket and grant.
        """
        now, task = self.now(), self.cache.tasks.get(uid)
        if task and task.metadata.deletion_timestamp:
            task = None
        observation = self.runner.observe(task) if task and task.status.claim else AttemptObservation()
        leftovers = self.runner.leftovers(uid, task, now)
        queue = leftovers.queue if leftovers else None
        if task:
            queue = queue_of(task, self.cache.type_of(task))
        if self.queue_cache.set_queue(uid, queue):
            self.ownership.review()

        step = None
        if not in_hand:
            # A Task that this release cannot read is not a deleted one, whose work should be stopped.
            readable = not self.cache.tasks.is_unreadable(uid)
            if queue and readable and (epoch := self.ownership.epoch(queue)) is not None:
                snapshot = self._situation(task, queue, epoch, now, observation, leftovers) if task else None
                step = ReconcileResult(
                    uid, queue, epoch, task, snapshot, decide(snapshot) if snapshot else None, leftovers
                )
            elif leftovers and readable and (epoch := self.ownership.epoch(leftovers.queue)) is not None:
                # The Task has moved to another's queue, and left something with workers of ours.
                step = ReconcileResult(uid, leftovers.queue, epoch, task, None, None, leftovers)
            if not (step and step.snapshot):
                self.reporter.delivered(uid, None)
            self._book(uid, step.decision if step else None, leftovers)
        self.queue_cache.set_usage(
            uid, self._own_share(uid, task, observation, now) + (leftovers.usages if leftovers else ())
        )
        return step

    def awaits_workers(self, queue: QueueKey) -> bool:
        """Workers alone know of chunks and of attempts being stopped, so until then its room is unknown."""
        return self.ownership.epoch(queue) is not None and not self.pools.all_workers_reported(queue)

    def _situation(
        self,
        task: Task,
        queue: QueueKey,
        epoch: int,
        now: datetime,
        observation: AttemptObservation,
        leftovers: Leftovers | None,
    ) -> Snapshot:
        uid, task_type = task.metadata.uid, self.cache.type_of(task)
        return Snapshot(
            task=task,
            task_type=task_type,
            settings=self.settings,
            owner=QueueOwner(self.replica, epoch, self.ownership.reconnected_at),
            now=now,
            attempt=observation,
            earlier_attempt_live=bool(leftovers and leftovers.usages),
            assignment=self._grant(task, queue, epoch),
            limited_by=self.type_statuses.limited_by(task_type) if task_type else None,
            pool_problem=self.pools.report(task_type).problem if task_type else None,
            reported=self.reporter.delivered(uid, task),
            preempted=self.dispatcher.is_preempted(queue, uid),
            relations=self.cache.relations_of(task),
            other_types=partial(self.cache.types.get_by_name, task.metadata.namespace),
        )

    def _book(self, uid: str, decision: Decision | None, leftovers: Leftovers | None) -> None:
        entry = decision.entry if decision else None
        if assignment := self.queue_cache.assignments.get(uid):
            if not assignment.covers(entry):
                self.queue_cache.mark_started(assignment)
            if assignment.covers(entry) or (decision and assignment.used):
                entry = None
            else:
                del self.queue_cache.assignments[uid]
        self.queue_cache.set_entry(uid, entry)
        wakes = (decision and decision.requeue_at, leftovers and leftovers.requeue_at)
        self.work_queue.timers.set(uid, min((wake for wake in wakes if wake), default=None))

    def _grant(self, task: Task, queue: QueueKey, epoch: int) -> Assignment | None:
        uid, claim = task.metadata.uid, task.status.claim
        if (assignment := self.queue_cache.assignments.get(uid)) is None:
            return None
        in_use = claim is not None and claim.token == assignment.token
        if (assignment.queue, assignment.epoch) != (queue, epoch) or (assignment.used and not in_use):
            del self.queue_cache.assignments[uid]
            return None
        assignment.used = in_use
        return assignment

    def _own_share(
        self, uid: str, task: Task | None, observation: AttemptObservation, now: datetime
    ) -> tuple[Usage, ...]:
        # A claim that waits in line, having no Job, takes no room. Nor does a forEach, but for its chunks.
        if (
            task
            and task.status.claim_or_offer
            and not (self.queue_cache.is_waiting(uid) or isinstance(observation.state, RunningChunks))
        ):
            return (usage_of(task, observation, now),)
        if assignment := self.queue_cache.assignments.get(uid):
            entry = assignment.entry
            uncounted = assignment.counted_at is None and not entry.claimed
            return (
                Usage(
                    uid,
                    assignment.queue,
                    entry.task_type,
                    entry.cost,
                    worker=assignment.worker,
                    uncounted=uncounted,
                ),
            )
        return ()
