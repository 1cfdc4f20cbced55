"""What the loop has to look at next."""

import asyncio
from collections import OrderedDict
from datetime import datetime

from treadle.core.task_types.policy import QueueKey
from treadle.core.timing.timers import Timers
from treadle.kube.backoff import wait_and_clear

# Short enough to follow corrections to the clock, and to show the probe that the loop turns.
_LONGEST_NAP = 2


class WorkQueue:
    def __init__(self) -> None:
        self.timers: Timers[str | QueueKey] = Timers()
        self.backlog: OrderedDict[str, None] = OrderedDict()
        """Tasks to look at when there is time to spare, oldest first."""
        self._tasks: dict[str, None] = {}
        self._wake = asyncio.Event()

    def add(self, uid: str) -> None:
        self._tasks[uid] = None
        self._wake.set()

    def put_off(self, uid: str) -> None:
        self.backlog[uid] = None
        self._wake.set()

    def wake(self) -> None:
        self._wake.set()

    def take(self, now: datetime) -> tuple[list[str], list[QueueKey]]:
        """The Tasks that have changed or are due, in order of arrival, and the queues that are due."""
        due = self.timers.pop_due(now)
        tasks, self._tasks = self._tasks | {key: None for key in due if isinstance(key, str)}, {}
        return list(tasks), [key for key in due if isinstance(key, QueueKey)]

    async def wait(self, now: datetime) -> None:
        due = self.timers.next_time()
        seconds = (due - now).total_seconds() + 0.001 if due else _LONGEST_NAP
        await wait_and_clear(self._wake, min(seconds, _LONGEST_NAP))
        # An event that was set already does not yield, and the heartbeat needs its turn.
        await asyncio.sleep(0)
