"""The work itself, and its own record of each start and end. No replica reads this."""

from dataclasses import dataclass
from enum import Enum, auto

from tests.simulation.timeline import seconds_at, sleep
from treadle.api.attempt import AttemptContext


class End(Enum):
    SUCCEEDED = auto()
    FAILED = auto()
    TIMED_OUT = auto()
    STOPPED = auto()
    KILLED = auto()


@dataclass(frozen=True)
class Order:
    uid: str
    task_type: str
    context: AttemptContext
    item: int | None = None

    @property
    def token(self):
        return self.context.token

    @property
    def piece(self):
        """What is to succeed once."""
        return self.context.run_id, self.context.stage, self.item

    @property
    def claimed_at(self):
        return seconds_at(self.context.deadline) - self.context.timeout_seconds

    def __str__(self):
        parts = self.context.name, self.context.stage, self.item
        return f"{'/'.join(str(part) for part in parts if part is not None)} under {self.token}"


@dataclass(eq=False)
class Work:
    order: Order
    started: float
    ended: float | None = None
    end: End | None = None

    @property
    def report(self):
        """It names its token, so that a status shows whose outcome was taken."""
        if self.order.context.params.get("garble"):
            return {"not": "a report"}
        signed = {"result": {"token": self.order.token}}
        return signed if self.end is End.SUCCEEDED else signed | {"error": {"message": "It went wrong."}}


class Record:
    def __init__(self, world):
        self.live = []
        self.of_task = {}
        self.granted_at = {}
        """By token, when a queue made room for it, by the clock of the replica that did."""
        self.out_of_touch = set()
        """The tokens whose worker was cut off."""
        self.lost = set()
        """The tokens whose worker went away before its outcome was certainly stored."""
        self._world = world
        self._timeline = world.timeline

    def is_live(self, token):
        return any(work.order.token == token for work in self.live)

    def cut_off(self, token):
        self.out_of_touch.add(token)

    def lose(self, token):
        self.lost.add(token)

    def kill(self, token):
        self.lose(token)
        for work in [work for work in self.live if work.order.token == token]:
            self._end(work, End.KILLED)

    async def perform(self, order, stop, *, limit, grace):
        timeline, hazards = self._timeline, self._world.hazards
        work = Work(order, timeline.now)
        timeline.note("work", f"{order} starts")
        self._world.promises.on_start(work)
        self.live.append(work)
        self.of_task.setdefault(order.uid, []).append(work)

        seconds = timeline.between(0.02, 5 if order.item is None else 0.5)
        seconds = float("inf") if timeline.chance(hazards.hang) else seconds
        end = End.FAILED if timeline.chance(hazards.failure) else End.SUCCEEDED
        if await stop.take(min(seconds, limit)):
            self._world.promises.on_stop(work)
            left = work.started + seconds - timeline.now
            # An item is let finish, if it does so in time.
            finishes = order.item is not None and left < grace
            await sleep(left if finishes else timeline.between(0, grace))
            end = end if finishes else End.STOPPED
        elif seconds > limit:
            end = End.TIMED_OUT
        self._end(work, end)
        return work

    def _end(self, work, end):
        self._timeline.note("work", f"{work.order} ends: {end.name}", case=f"work is {end.name}")
        work.ended, work.end = self._timeline.now, end
        self.live.remove(work)
