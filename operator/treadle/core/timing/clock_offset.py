"""Estimates the API server's clock from its `Date` headers, which have a resolution of one second."""

from dataclasses import dataclass
from typing import Self

# The most that two clocks drift apart, in seconds per second: twice the error of a poor quartz crystal.
MAX_CLOCK_DRIFT = 1e-4


@dataclass(frozen=True, slots=True)
class ClockOffset:
    """Bounds on the server's clock minus the local monotonic clock, at the monotonic time `as_of`."""

    low: float
    high: float
    as_of: float

    @classmethod
    def from_response(cls, date: float, sent: float, received: float) -> Self:
        """Builds the bounds from one response. `sent` and `received` are monotonic times."""
        return cls(low=date - received, high=date + 1 - sent, as_of=received)

    def intersect(self, sample: "ClockOffset") -> "ClockOffset":
        """Returns the intersection of these bounds and those of a newer sample."""
        slack = MAX_CLOCK_DRIFT * abs(sample.as_of - self.as_of)
        low, high = max(self.low - slack, sample.low), min(self.high + slack, sample.high)
        # If the bounds do not overlap, one of the clocks has jumped, so only the newer sample is valid.
        return ClockOffset(low, high, sample.as_of) if low <= high else sample

    def earliest_server_time(self, monotonic: float) -> float:
        """Returns a lower bound on the server's time, so that no Task starts early."""
        return monotonic + self.low - MAX_CLOCK_DRIFT * (monotonic - self.as_of)

    def seconds_until_best_probe(self, monotonic: float) -> float:
        """Returns the seconds until the server's next whole second. A sample then halves the uncertainty."""
        return -(monotonic + (self.low + self.high) / 2) % 1
