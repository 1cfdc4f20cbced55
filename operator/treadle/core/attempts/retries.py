"""Computes the delay before a retry, and the cost of a retry after an out-of-memory kill."""

import math
from datetime import timedelta

from treadle.api.names import short_hash
from treadle.api.settings import BackoffSettings

# Jitter shortens a delay by up to this fraction.
JITTER = 0.2

# Failures to start have their own backoff, because they are retried without limit and a type's may be zero.
START_BACKOFF = BackoffSettings(initial=timedelta(seconds=2), factor=2, max=timedelta(minutes=10))


def backoff_delay(backoff: BackoffSettings, failures: int, seed: str) -> timedelta:
    """Returns the delay after consecutive failures. `seed` fixes the jitter, so decisions are repeatable."""
    # The exponent is limited to avoid an overflow. Every delay reaches its maximum long before that.
    growth = math.exp(min((failures - 1) * math.log(backoff.factor), 100))
    seconds = min(backoff.initial.total_seconds() * growth, backoff.max.total_seconds())
    fraction = int(short_hash(seed, length=4), 16) / 0xFFFF
    return timedelta(milliseconds=round(seconds * (1 - JITTER * fraction) * 1000))


def cost_after_oom_kill(cost: int, max_cost: int | None) -> int:
    """Doubles the cost, up to `max_cost`."""
    return max(cost, min(cost * 2, max_cost or cost))
