"""The handlers that are measured. They have a params model, as most do, so workers load pydantic."""

import time

from pydantic import BaseModel

import treadle


class Nothing(BaseModel):
    pass


def run(ctx: treadle.Context[Nothing]) -> None:
    return None


def lateness(ctx: treadle.Context[Nothing]) -> float:
    """Returns the seconds since the run's slot. Here, the node and the API server share one clock."""
    return time.time() - ctx.scheduled_at.timestamp()
