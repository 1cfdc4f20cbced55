"""Counters and histograms of the work. A replica counts what it writes, while it owns the queue."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.task_cache import TaskCache
from treadle.core.reporting import metrics
from treadle.core.task.decision import Decision, Snapshot
from treadle.core.task_types.keys import QueueKey

TYPE_LABELS = ("namespace", "queue", "type")
_BUCKETS = (0.01, 0.05, 0.25, 1.0, 2.5, 10.0, 30.0, 60.0, 300.0, 900.0, 3600.0, 14400.0)
_BUCKET_LABELS = (*map(str, _BUCKETS), "+Inf")
_MIN_SIZE_TO_PRUNE = 64


@dataclass(slots=True)
class _Histogram:
    counts: list[int] = field(default_factory=lambda: [0] * len(_BUCKET_LABELS))
    total: float = 0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(_BUCKETS, seconds)] += 1
        self.total += seconds

    def add_to(self, family: HistogramMetricFamily, labels: tuple[str, ...]) -> None:
        if any(self.counts):
            buckets = list(zip(_BUCKET_LABELS, accumulate(self.counts), strict=True))
            family.add_metric(labels, buckets, self.total)


@dataclass(slots=True)
class _TypeMetrics:
    """The metrics of one TaskType in one queue. They are kept together so that they are removed together."""

    drift: _Histogram = field(default_factory=_Histogram)
    duration: _Histogram = field(default_factory=_Histogram)
    attempts: Counter[metrics.AttemptOutcomeLabel] = field(default_factory=Counter)
    runs: Counter[Phase] = field(default_factory=Counter)
    conflicts: int = 0


class TaskCounters:
    def __init__(self, cache: TaskCache, ownership: QueueOwnership) -> None:
        self.reconcile_errors = 0
        self._types = cache.types
        self._ownership = ownership
        self._by_type: dict[tuple[QueueKey, str], _TypeMetrics] = {}
        self._prune_at_size = _MIN_SIZE_TO_PRUNE

    def count_status_change(self, queue: QueueKey, snapshot: Snapshot, decision: Decision) -> None:
        for measurement in metrics.measure_status_change(snapshot.task, decision, snapshot.now):
            of_type = self._metrics_of(queue, measurement.task_type)
            match measurement:
                case metrics.AttemptStarted():
                    of_type.drift.observe(measurement.drift)
                case metrics.AttemptEnded():
                    of_type.attempts[measurement.outcome] += 1
                    if measurement.outcome is not metrics.AttemptOutcomeLabel.INTERRUPTED:
                        of_type.duration.observe(measurement.seconds)
                case metrics.RunEnded():
                    of_type.runs[measurement.outcome] += 1

    def count_conflict(self, queue: QueueKey, task: Task, decision: Decision) -> None:
        """Only a conflict on a new claim or offer is counted."""
        if (attempt := decision.status.claim_or_offer) and not task.status.claim_or_offer:
            self._metrics_of(queue, attempt.task_type).conflicts += 1

    def collect(self) -> Iterator[Metric]:
        self._prune()
        # Every series starts at zero, or Prometheus would not see a type's first failure as an increase.
        for task_type in self._types:
            if self._ownership.epoch_of(task_type.queue) is not None:
                self._metrics_of(task_type.queue, task_type.key.name)
        return _build_metric_families(dict(self._by_type), self.reconcile_errors)

    def _metrics_of(self, queue: QueueKey, name: str) -> _TypeMetrics:
        """A name that no TaskType has is arbitrary text from a user, so it does not become a label."""
        key = queue, name if self._types.get_by_name(queue.namespace, name) else ""
        if key not in self._by_type:
            if len(self._by_type) >= self._prune_at_size:
                # Memory must stay bounded even if nobody ever scrapes.
                self._prune()
            self._by_type[key] = _TypeMetrics()
        return self._by_type[key]

    def _prune(self) -> None:
        owned = self._ownership.owned_queues()
        self._by_type = {
            (queue, name): of_type
            for (queue, name), of_type in self._by_type.items()
            if queue in owned and (not name or self._types.get_by_name(queue.namespace, name))
        }
        self._prune_at_size = max(2 * len(self._by_type), _MIN_SIZE_TO_PRUNE)


def _build_metric_families(
    by_type: dict[tuple[QueueKey, str], _TypeMetrics], errors: int
) -> Iterator[Metric]:
    with_outcome = (*TYPE_LABELS, "outcome")
    drift = HistogramMetricFamily("treadle_drift_seconds", "How late attempts started.", labels=TYPE_LABELS)
    duration = HistogramMetricFamily(
        "treadle_attempt_duration_seconds", "How long completed attempts ran.", labels=TYPE_LABELS
    )
    attempts = CounterMetricFamily("treadle_attempts", "Attempts that ended.", labels=with_outcome)
    runs = CounterMetricFamily("treadle_runs", "Runs that ended.", labels=with_outcome)
    conflicts = CounterMetricFamily(
        "treadle_claim_conflicts", "Claims that failed because the Task had changed.", labels=TYPE_LABELS
    )
    for (queue, name), of_type in by_type.items():
        labels = (*queue, name)
        of_type.drift.add_to(drift, labels)
        of_type.duration.add_to(duration, labels)
        for outcome in metrics.AttemptOutcomeLabel:
            attempts.add_metric((*labels, outcome.value), of_type.attempts[outcome])
        for phase in (phase for phase in Phase if phase.finished):
            runs.add_metric((*labels, phase.value), of_type.runs[phase])
        conflicts.add_metric(labels, of_type.conflicts)
    yield from (drift, duration, attempts, runs, conflicts)
    yield CounterMetricFamily("treadle_reconcile_errors", "Reconciles that raised an exception.", errors)
