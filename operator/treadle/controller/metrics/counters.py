"""The counters and histograms of work. A replica counts what it writes, for as long as it owns the queue."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily

from treadle.api.task_status import Phase
from treadle.controller.reconciler import ReconcileResult
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.task_cache import TaskCache
from treadle.core.reporting.metrics import (
    AttemptEnded,
    AttemptOutcomeLabel,
    AttemptStarted,
    RunEnded,
    measure_status_change,
)
from treadle.core.task.decision import Decision, Snapshot
from treadle.core.task_types.policy import QueueKey
from treadle.kube.client import ApiError, ConflictError

OF_TYPE = ("namespace", "queue", "type")

_BOUNDS = (0.01, 0.05, 0.25, 1.0, 2.5, 10.0, 30.0, 60.0, 300.0, 900.0, 3600.0, 14400.0)
_BOUND_LABELS = (*map(str, _BOUNDS), "+Inf")
_RUN_OUTCOMES = tuple(phase for phase in Phase if phase.finished)
_FEWEST_TO_PRUNE = 64


@dataclass(slots=True)
class _Spread:
    counts: list[int] = field(default_factory=lambda: [0] * len(_BOUND_LABELS))
    total: float = 0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(_BOUNDS, seconds)] += 1
        self.total += seconds

    def add_to(self, family: HistogramMetricFamily, labels: tuple[str, ...]) -> None:
        if any(self.counts):
            family.add_metric(
                labels, list(zip(_BOUND_LABELS, accumulate(self.counts), strict=True)), self.total
            )


@dataclass(slots=True)
class _Figures:
    """Of one type in one queue. They are kept together, so that they go together."""

    drift: _Spread = field(default_factory=_Spread)
    duration: _Spread = field(default_factory=_Spread)
    attempts: Counter[AttemptOutcomeLabel] = field(default_factory=Counter)
    runs: Counter[Phase] = field(default_factory=Counter)
    conflicts: int = 0


class TaskCounters:
    def __init__(self, cache: TaskCache, ownership: QueueOwnership) -> None:
        self._types = cache.types
        self._ownership = ownership
        self._figures: dict[tuple[QueueKey, str], _Figures] = {}
        self._prune_at = _FEWEST_TO_PRUNE

    def written(self, step: ReconcileResult, snapshot: Snapshot, decision: Decision) -> None:
        for measure in measure_status_change(snapshot.task, decision, snapshot.now):
            figures = self._of(step.queue, measure.task_type)
            match measure:
                case AttemptStarted():
                    figures.drift.observe(measure.drift)
                case AttemptEnded():
                    figures.attempts[measure.outcome] += 1
                    if measure.outcome is not AttemptOutcomeLabel.INTERRUPTED:
                        figures.duration.observe(measure.seconds)
                case RunEnded():
                    figures.runs[measure.outcome] += 1

    def refused(self, step: ReconcileResult, decision: Decision, error: ApiError) -> None:
        terms = decision.status.claim_or_offer
        if isinstance(error, ConflictError) and terms and step.task and not step.task.status.claim_or_offer:
            self._of(step.queue, terms.task_type).conflicts += 1

    def collect(self) -> Iterator[Metric]:
        self._prune()
        # Zeros, or Prometheus would not see a type's first failure as a rise.
        for task_type in self._types:
            if self._ownership.epoch(task_type.queue) is not None:
                self._of(task_type.queue, task_type.key.name)
        return _families(dict(self._figures))

    def _of(self, queue: QueueKey, name: str) -> _Figures:
        """A name that no TaskType has is anybody's text, and so is no label."""
        key = queue, name if self._types.get_by_name(queue.namespace, name) else ""
        if key not in self._figures:
            if len(self._figures) >= self._prune_at:
                # Nobody may ever scrape.
                self._prune()
            self._figures[key] = _Figures()
        return self._figures[key]

    def _prune(self) -> None:
        owned = set(self._ownership.queues())
        self._figures = {
            (queue, name): figures
            for (queue, name), figures in self._figures.items()
            if queue in owned and (not name or self._types.get_by_name(queue.namespace, name))
        }
        self._prune_at = max(2 * len(self._figures), _FEWEST_TO_PRUNE)


def _families(all_figures: dict[tuple[QueueKey, str], _Figures]) -> Iterator[Metric]:
    by_outcome = (*OF_TYPE, "outcome")
    drift = HistogramMetricFamily("treadle_drift_seconds", "Start minus due time.", labels=OF_TYPE)
    duration = HistogramMetricFamily(
        "treadle_attempt_duration_seconds", "The running time of spent attempts.", labels=OF_TYPE
    )
    attempts = CounterMetricFamily("treadle_attempts", "Attempts that ended.", labels=by_outcome)
    runs = CounterMetricFamily("treadle_runs", "Runs that ended.", labels=by_outcome)
    conflicts = CounterMetricFamily(
        "treadle_claim_conflicts", "Claims refused because the Task had changed.", labels=OF_TYPE
    )
    for (queue, name), figures in all_figures.items():
        labels = (*queue, name)
        figures.drift.add_to(drift, labels)
        figures.duration.add_to(duration, labels)
        for outcome in AttemptOutcomeLabel:
            attempts.add_metric((*labels, outcome.value), figures.attempts[outcome])
        for phase in _RUN_OUTCOMES:
            runs.add_metric((*labels, phase.value), figures.runs[phase])
        conflicts.add_metric(labels, figures.conflicts)
    yield from (drift, duration, attempts, runs, conflicts)
