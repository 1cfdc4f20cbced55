"""Counts starts against their TaskType's rate limit, under the time at which they really happen."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

from treadle.controller.task_type_status import TaskTypeStatusWriter
from treadle.core.queues import rate_limits
from treadle.core.task.decision import Action, Decision, Snapshot

# A claim that is still unwritten this long after its count needs room under the limit again.
_COUNT_VALID_FOR = timedelta(seconds=5)


@dataclass(frozen=True, slots=True)
class StartCounter:
    type_statuses: TaskTypeStatusWriter
    now: Callable[[], datetime]

    async def count_before_claim(self, snapshot: Snapshot, decision: Decision) -> bool:
        """Returns False if the decision starts an attempt for which the limit has no room."""
        if not (snapshot.task_type and snapshot.task_type.source.spec.rate_limit):
            return True
        claim, assignment = snapshot.task.status.claim, snapshot.assignment
        if claim and decision.count_against_rate_limit:
            return await self.type_statuses.count_start(snapshot.task_type.key, claim.token)
        if not (assignment and (decision.chunk or (decision.status.claim and not claim))):
            return True
        if assignment.counted_at is None or snapshot.now - assignment.counted_at > _COUNT_VALID_FOR:
            if (counted_at := await self.type_statuses.pay_rate(snapshot.task_type.key)) is None:
                return False
            assignment.counted_at = counted_at
        return True

    async def may_take_effect(
        self, snapshot: Snapshot, decision: Decision, may_act: Callable[[], Awaitable[bool]]
    ) -> bool:
        """Returns the last answer of `may_act`, once any start that the decision makes has a recent count.

        A slow write or a frozen replica separates the count from the start. Left as it was, the count would
        leave the window too early, and the next starts would follow this one too closely.
        """
        task_type, assignment = snapshot.task_type, snapshot.assignment
        starts = decision.action in (Action.START, Action.SEND_CHUNK)
        if not (starts and assignment and task_type and task_type.source.spec.rate_limit):
            return await may_act()
        while await may_act():
            counted_at = assignment.counted_at
            if rate_limits.is_recent(counted_at, self.now()):
                return True
            # If the write raises, it may or may not have moved the count, so its time is no longer known.
            assignment.counted_at = None
            assignment.counted_at = (
                await self.type_statuses.move_start(task_type.key, counted_at) or counted_at
            )
        return False
