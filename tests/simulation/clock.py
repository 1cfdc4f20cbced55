"""What a simulated process knows of the time."""

import math
from datetime import timedelta

from tests.simulation.timeline import Process, to_datetime
from treadle.core.timing.clock_offset import MAX_CLOCK_DRIFT, ClockOffset


class SkewedProcess(Process):
    """A process on a machine whose clock is wrong by any amount, and drifts."""

    def __init__(self, timeline, name):
        origin, rate = timeline.between(100, 1e6), 1 + timeline.between(-MAX_CLOCK_DRIFT, MAX_CLOCK_DRIFT) / 2
        super().__init__(timeline, name, clock_origin=origin, clock_rate=rate)
        self.clock = SimulatedClock(self)


class SimulatedClock:
    """Like `ServerClock`, it estimates the API server's time from the whole seconds in its responses."""

    def __init__(self, process):
        self.monotonic = process.time
        self._offset = self._sample(process.timeline.now, sent=self.monotonic())

    def now(self):
        return to_datetime(self._offset.earliest_server_time(self.monotonic()))

    def uncertainty(self):
        """Returns how far ahead of `now` the API server's clock may be."""
        return timedelta(milliseconds=int((self._offset.high - self._offset.low) * 1000) + 1)

    def observe_response(self, served_at, sent):
        self._offset = self._offset.intersect(self._sample(served_at, sent))

    def _sample(self, served_at, sent):
        return ClockOffset.from_response(math.floor(served_at), sent, self.monotonic())
