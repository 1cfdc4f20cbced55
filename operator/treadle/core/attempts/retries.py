"""How long to wait before trying again."""

import math
from datetime import timedelta

from treadle.api.names import short_hash
from treadle.api.settings import BackoffSettings

JITTER = 0.2

# Failures to start have a pace of their own: a type's backoff may be zero, and they are never counted out.
START_BACKOFF = BackoffSettings(initial=timedelta(seconds=2), factor=2, max=timedelta(minutes=10))


def backoff_delay(backoff: BackoffSettings, failures: int, seed: str) -> timedelta:
    """The wait after `failures` in a row. `seed` picks the jitter, so deciding twice gives one answer."""
    # Any wait is at its cap long before the power would overflow.
    growth = math.exp(min((failures - 1) * math.log(backoff.factor), 100))
    seconds = min(backoff.initial.total_seconds() * growth, backoff.max.total_seconds())
    share = int(short_hash(seed, length=4), 16) / 0xFFFF
    return timedelta(milliseconds=round(seconds * (1 - JITTER * share) * 1000))


def cost_after_oom_kill(cost: int, max_cost: int | None) -> int:
    return max(cost, min(cost * 2, max_cost or cost))
