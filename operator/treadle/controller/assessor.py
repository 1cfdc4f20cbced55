"""Gathers the facts about one Task, has `core` decide on them, and keeps the ledger in step."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.controller.agenda import Agenda
from treadle.controller.catalog import Catalog
from treadle.controller.dispatch import Dispatcher
from treadle.controller.ownership import Ownership
from treadle.controller.run_webhook import RunReporter
from treadle.controller.step import Step
from treadle.controller.type_statuses import TypeStatuses
from treadle.core.admissions import share_of
from treadle.core.decision import Decision, Owner, Situation
from treadle.core.ledger import Grant, Ledger
from treadle.core.lifecycle import decide
from treadle.core.policy import QueueKey, queue_of
from treadle.core.queues import Share
from treadle.core.sightings import Chunked, Sighting
from treadle.runners.base import Remains, Runner
from treadle.runners.pool.pools import Pools


@dataclass(frozen=True, slots=True)
class Assessor:
    replica: str
    settings: Settings
    catalog: Catalog
    runner: Runner
    pools: Pools
    ownership: Ownership
    ledger: Ledger
    dispatcher: Dispatcher
    type_statuses: TypeStatuses
    agenda: Agenda
    reporter: RunReporter
    now: Callable[[], datetime]

    def assess(self, uid: str, *, in_hand: bool) -> Step | None:
        """The Task's next step, if it is this replica's to take.

        While an earlier step is `in_hand` nothing is decided, and the Task keeps its ticket and grant.
        """
        now, task = self.now(), self.catalog.tasks.get(uid)
        if task and task.metadata.deletion_timestamp:
            task = None
        sighting = self.runner.sight(task) if task and task.status.claim else Sighting()
        remains = self.runner.remains(uid, task, now)
        queue = remains.queue if remains else None
        if task:
            queue = queue_of(task, self.catalog.type_of(task))
        if self.ledger.set_home(uid, queue):
            self.ownership.review()

        step = None
        if not in_hand:
            # A Task that this release cannot read is not a deleted one, whose work should be stopped.
            readable = not self.catalog.tasks.is_unreadable(uid)
            if queue and readable and (epoch := self.ownership.epoch(queue)) is not None:
                at = self._situation(task, queue, epoch, now, sighting, remains) if task else None
                step = Step(uid, queue, epoch, task, at, decide(at) if at else None, remains)
            elif remains and readable and (epoch := self.ownership.epoch(remains.queue)) is not None:
                # The Task has moved to another's queue, and left something with workers of ours.
                step = Step(uid, remains.queue, epoch, task, None, None, remains)
            if not (step and step.situation):
                self.reporter.delivered(uid, None)
            self._book(uid, step.decision if step else None, remains)
        self.ledger.set_shares(
            uid, self._own_share(uid, task, sighting, now) + (remains.shares if remains else ())
        )
        return step

    def awaits_workers(self, queue: QueueKey) -> bool:
        """Workers alone know of chunks and of attempts being stopped, so until then its room is unknown."""
        return self.ownership.epoch(queue) is not None and not self.pools.all_heard(queue)

    def _situation(
        self,
        task: Task,
        queue: QueueKey,
        epoch: int,
        now: datetime,
        sighting: Sighting,
        remains: Remains | None,
    ) -> Situation:
        uid, task_type = task.metadata.uid, self.catalog.type_of(task)
        return Situation(
            task=task,
            task_type=task_type,
            settings=self.settings,
            owner=Owner(self.replica, epoch, self.ownership.back_at),
            now=now,
            sighting=sighting,
            earlier_attempt_live=bool(remains and remains.shares),
            grant=self._grant(task, queue, epoch),
            held_back_by=self.type_statuses.held_back_by(task_type) if task_type else None,
            pool_problem=self.pools.report(task_type).problem if task_type else None,
            reported=self.reporter.delivered(uid, task),
            crowded=self.dispatcher.is_crowded(queue, uid),
            relations=self.catalog.relations_of(task),
            other_types=partial(self.catalog.types.named, task.metadata.namespace),
        )

    def _book(self, uid: str, decision: Decision | None, remains: Remains | None) -> None:
        ticket = decision.ticket if decision else None
        if grant := self.ledger.grants.get(uid):
            if not grant.covers(ticket):
                self.ledger.mark_started(grant)
            if grant.covers(ticket) or (decision and grant.used):
                ticket = None
            else:
                del self.ledger.grants[uid]
        self.ledger.set_ticket(uid, ticket)
        wakes = (decision and decision.wake_at, remains and remains.wake_at)
        self.agenda.timers.set(uid, min((wake for wake in wakes if wake), default=None))

    def _grant(self, task: Task, queue: QueueKey, epoch: int) -> Grant | None:
        uid, claim = task.metadata.uid, task.status.claim
        if (grant := self.ledger.grants.get(uid)) is None:
            return None
        in_use = claim is not None and claim.token == grant.token
        if (grant.queue, grant.epoch) != (queue, epoch) or (grant.used and not in_use):
            del self.ledger.grants[uid]
            return None
        grant.used = in_use
        return grant

    def _own_share(self, uid: str, task: Task | None, sighting: Sighting, now: datetime) -> tuple[Share, ...]:
        # A claim that waits in line, having no Job, takes no room. Nor does a forEach, but for its chunks.
        if (
            task
            and task.status.terms
            and not (self.ledger.is_waiting(uid) or isinstance(sighting.state, Chunked))
        ):
            return (share_of(task, sighting, now),)
        if grant := self.ledger.grants.get(uid):
            ticket = grant.ticket
            unpaid = grant.paid_at is None and not ticket.claimed
            return (
                Share(uid, grant.queue, ticket.task_type, ticket.cost, worker=grant.worker, unpaid=unpaid),
            )
        return ()
