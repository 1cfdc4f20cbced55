"""What lies between one process and the store: requests, events, and all that it knows of the time."""

import math
from functools import partial

from tests.simulation.store import ConflictError, Kind, RequestError
from tests.simulation.timeline import Signal, moment, sleep
from treadle.core.timing.clock_offset import DRIFT, ClockOffset

_TIMEOUT = 5
LONGEST_FREEZE = 35


class Clock:
    """A machine's own clock is off by any amount, and drifts. Answers tell the true time in whole seconds."""

    def __init__(self, timeline):
        self._timeline = timeline
        self._origin = timeline.between(100, 1e6)
        self._rate = 1 + timeline.between(-DRIFT, DRIFT) / 2
        self._offset = ClockOffset.sampled(math.floor(timeline.now), self.monotonic(), self.monotonic())

    def monotonic(self):
        return self._origin + self._timeline.now * self._rate

    def now(self):
        return moment(self._offset.earliest(self.monotonic()))

    def doubt(self):
        return self._offset.high - self._offset.low

    def learn(self, served_at, sent):
        self._offset = self._offset.narrowed_by(
            ClockOffset.sampled(math.floor(served_at), sent, self.monotonic())
        )


class Wire:
    def __init__(self, world, process, replica=None):
        self.clock = Clock(world.timeline)
        self.caches = {}
        self.cut_until = 0.0
        self.watched_to = 0
        """The newest version of a Task that an event has brought."""
        self._world = world
        self._timeline = world.timeline
        self._process = process
        self._replica = replica
        self._stalled_until = dict.fromkeys(Kind, 0.0)

    async def read(self, action):
        return await self._request(action, self._latency())

    async def write(self, action, *, odds=1):
        """Its sender may die or freeze with the write on its way, which is between any two effects.

        `odds` makes that likelier for the writes that start work, where it matters most.
        """
        timeline, hazards, delay = self._timeline, self._world.hazards, self._latency()
        if self._replica and timeline.chance(hazards.crash * odds):
            self._replica.crash()
        elif self._replica and timeline.chance(hazards.freeze * odds):
            seconds = timeline.random.triangular(5, LONGEST_FREEZE, 30)
            self._replica.freeze(seconds)
            delay = timeline.between(0.6 * seconds, seconds)
        return await self._request(action, delay)

    def announce(self, kind, old, new):
        if (cache := self.caches.get(kind)) is None:
            return
        timeline, hazards, version = self._timeline, self._world.hazards, self._world.store.version

        def deliver():
            if kind is Kind.TASK:
                self.watched_to = max(self.watched_to, version)
            cache.put(new) if new else cache.drop(old.uid)

        if timeline.chance(hazards.stalled_watch):
            self._stalled_until[kind] = max(self._stalled_until[kind], timeline.now + timeline.between(1, 20))
        due = max(timeline.now + 0.004, self._stalled_until[kind], self.cut_until)
        late = timeline.between(0, 3) if timeline.chance(hazards.late_event) else 0
        timeline.at(due + late, deliver, self._process)
        if timeline.chance(hazards.repeated_event):
            timeline.at(due + timeline.between(0, 10), deliver, self._process)

    def _latency(self):
        slow = self._timeline.chance(self._world.hazards.slow_request)
        return self._timeline.between(0.001, 1.5 if slow else 0.01)

    async def _request(self, action, delay):
        timeline, hazards, sent = self._timeline, self._world.hazards, self.clock.monotonic()
        answer, answered = [], Signal()
        if timeline.now < self.cut_until:
            await sleep(_TIMEOUT)
            raise RequestError("timed out")
        if timeline.chance(hazards.lost_request if self._process.alive else 0.5):
            await sleep(delay)
            raise RequestError("lost")
        timeline.at(timeline.now + delay, partial(self._serve, action, answer, answered))
        await answered.take(2 * LONGEST_FREEZE)
        await sleep(self._latency())
        served_at, wrote, outcome = answer
        if timeline.chance(hazards.lost_answer):
            if wrote:
                timeline.note(self._process.name, "is told that a write failed", case="a write seems to fail")
            raise RequestError("no answer")
        self.clock.learn(served_at, sent)
        if isinstance(outcome, ConflictError):
            timeline.note(self._process.name, f"has a conflict on {outcome}", case="a conflict")
            raise outcome
        return outcome

    def _serve(self, action, answer, answered):
        store = self._world.store
        store.author, before = self._replica, store.version
        try:
            outcome = action(store)
        except ConflictError as conflict:
            outcome = conflict
        store.author = None
        answer += self._timeline.now, store.version != before, outcome
        answered.set()


def pause_after(timeline, failures):
    return min(0.1 * 2 ** min(failures, 16), 5) * timeline.between(0.5, 1)


async def persist(timeline, action):
    failures = 0
    while True:
        try:
            return await action()
        except RequestError:
            failures += 1
            await sleep(pause_after(timeline, failures))
