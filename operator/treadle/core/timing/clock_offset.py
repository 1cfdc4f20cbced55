"""The API server's time, worked out from the whole seconds in its `Date` headers."""

from dataclasses import dataclass
from typing import Self

# Twice the error of a poor quartz crystal, in seconds a second.
DRIFT = 1e-4


@dataclass(frozen=True, slots=True)
class ClockOffset:
    """Bounds on the server's clock minus our monotonic one, as they stood at `as_of` on ours."""

    low: float
    high: float
    as_of: float

    @classmethod
    def sampled(cls, date: float, sent: float, received: float) -> Self:
        return cls(low=date - received, high=date + 1 - sent, as_of=received)

    def narrowed_by(self, sample: "ClockOffset") -> "ClockOffset":
        slack = DRIFT * abs(sample.as_of - self.as_of)
        low, high = max(self.low - slack, sample.low), min(self.high + slack, sample.high)
        # They cannot both be right if either clock has jumped, and then the newer is the one to keep.
        return ClockOffset(low, high, sample.as_of) if low <= high else sample

    def earliest(self, monotonic: float) -> float:
        """The server's clock reads at least this, so what is due by it is never early."""
        return monotonic + self.low - DRIFT * (monotonic - self.as_of)

    def until_best_probe(self, monotonic: float) -> float:
        """The wait until the server's second most likely turns: a reply sent then halves the doubt."""
        return -(monotonic + (self.low + self.high) / 2) % 1
