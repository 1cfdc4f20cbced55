"""Counts starts against their TaskType's rate limit, under the time at which they really happen."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

from treadle.controller.type_statuses import TypeStatuses
from treadle.core import rates
from treadle.core.decision import Decision, Effect, Situation

# A claim that is still unwritten this long after its count needs room under the limit again.
_COUNT_VALID_FOR = timedelta(seconds=5)


@dataclass(frozen=True, slots=True)
class StartCounter:
    type_statuses: TypeStatuses
    now: Callable[[], datetime]

    async def count_before_claim(self, at: Situation, decision: Decision) -> bool:
        """Returns False if the decision starts an attempt for which the limit has no room."""
        if not (at.task_type and at.task_type.source.spec.rate_limit):
            return True
        claim, grant = at.task.status.claim, at.grant
        if claim and decision.owes_rate:
            return await self.type_statuses.count_start(at.task_type.key, claim.token)
        if not (grant and (decision.chunk or (decision.status.claim and not claim))):
            return True
        if grant.paid_at is None or at.now - grant.paid_at > _COUNT_VALID_FOR:
            if (counted_at := await self.type_statuses.pay_rate(at.task_type.key)) is None:
                return False
            grant.paid_at = counted_at
        return True

    async def may_take_effect(
        self, at: Situation, decision: Decision, may_act: Callable[[], Awaitable[bool]]
    ) -> bool:
        """Returns the last answer of `may_act`, once any start that the decision makes has a recent count.

        A slow write or a frozen replica separates the count from the start. Left as it was, the count would
        leave the window too early, and the next starts would follow this one too closely.
        """
        task_type, grant = at.task_type, at.grant
        starts = decision.effect in (Effect.START, Effect.SEND)
        if not (starts and grant and task_type and task_type.source.spec.rate_limit):
            return await may_act()
        while await may_act():
            counted_at = grant.paid_at
            if rates.is_recent(counted_at, self.now()):
                return True
            # If the write raises, it may or may not have moved the count, so its time is no longer known.
            grant.paid_at = None
            grant.paid_at = await self.type_statuses.move_start(task_type.key, counted_at) or counted_at
        return False
