"""Percentiles of drift, duration and load, from the runs that Tasks remember."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from itertools import accumulate, pairwise

from treadle.api.task import Task
from treadle.core.health.inputs import HealthInputs, busy_period
from treadle.core.health.models import Percentiles
from treadle.core.reporting.lateness import drift_of
from treadle.core.status.runs import RUNS_REMEMBERED


def percentiles(values: Iterable[float]) -> Percentiles | None:
    return weighted_percentiles((value, 1) for value in values)


def weighted_percentiles(weighted: Iterable[tuple[float, float]]) -> Percentiles | None:
    """Each is the least value that, with those below it, has that share of the weight."""
    ordered = sorted(pair for pair in weighted if pair[1] > 0)
    if not ordered:
        return None
    reached = list(accumulate(weight for _, weight in ordered))

    def at(percent: int) -> float:
        pairs = zip(ordered, reached, strict=True)
        return round(next(value for (value, _), so_far in pairs if so_far * 100 >= reached[-1] * percent), 3)

    return Percentiles(p50=at(50), p90=at(90), p99=at(99))


def drifts(facts: HealthInputs, task: Task) -> list[float]:
    starts = [(run.scheduled_at, run.started_at) for run in facts.recent_runs(task)]
    status = task.status
    began = None if status.phase.finished else status.started_at
    if status.scheduled_at and began and facts.now - began <= facts.window:
        starts.append((status.scheduled_at, began))
    found = (drift_of(task, due, started) for due, started in starts if started)
    return [drift.total_seconds() for drift in found if drift is not None]


def recent_load(facts: HealthInputs, tasks: Sequence[Task]) -> tuple[Percentiles | None, timedelta]:
    """Of one queue's Tasks, over as much of the window as all their histories cover."""
    since = facts.now - facts.window
    spans: list[tuple[datetime, datetime, int]] = []
    for task in tasks:
        history, claim = task.status.history or (), task.status.claim
        if claim:
            spans.append((claim.started_at, facts.now, facts.fitted(claim.cost, facts.queue_of(task))))
        if cost := facts.cost_of_a_run(task):
            spans += [(*span, cost) for run in history if (span := busy_period(run))]
            if len(history) >= RUNS_REMEMBERED:
                since = max(since, history[-1].started_at or history[-1].finished_at)
    since = min(since, facts.now)
    changes: Counter[datetime] = Counter({since: 0, facts.now: 0})
    for start, end, cost in spans:
        if (start := max(start, since)) < (end := min(end, facts.now)):
            changes[start] += cost
            changes[end] -= cost
    times = sorted(changes)
    loads = accumulate(changes[time] for time in times[:-1])
    lengths = ((end - start).total_seconds() for start, end in pairwise(times))
    return weighted_percentiles(zip(loads, lengths, strict=True)), facts.now - since
