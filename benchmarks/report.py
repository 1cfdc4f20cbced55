"""Prints the figures of a benchmark run as they arrive, and checks them against their targets."""

import statistics
import sys
from collections.abc import Sequence


def log_progress(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)


def percentile(values: Sequence[float], which: int) -> float:
    return statistics.quantiles(values, n=100, method="inclusive")[which - 1]


class Report:
    def __init__(self) -> None:
        self.missed: list[str] = []
        self.shared: dict[str, float] = {}
        """Figures that one part stores for a later part to compare with."""

    def figure(self, name: str, text: str) -> None:
        print(f"{name}: {text}", flush=True)

    def times(self, name: str, seconds: Sequence[float]) -> None:
        which = (50, 90, 99) if len(seconds) >= 100 else (50,)
        self.figure(name, ", ".join(f"p{p} {percentile(seconds, p) * 1000:.1f} ms" for p in which))

    def target(
        self, name: str, found: float, *, least: float | None = None, most: float | None = None
    ) -> None:
        met = (least is None or found >= least) and (most is None or found <= most)
        bound = f"at least {least}" if most is None else f"at most {most}"
        self.figure(f"{'met' if met else 'MISSED'}: {name}", f"{found:.3f} ({bound})")
        self.missed += [] if met else [name]
