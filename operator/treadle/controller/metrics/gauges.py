"""How this replica's queues stand, read at each scrape from books that the loop keeps anyway."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from treadle.api.names import DEFAULT_QUEUE
from treadle.api.settings import Settings
from treadle.api.task_type import WorkerCounts
from treadle.controller.metrics.counters import OF_TYPE
from treadle.controller.replicas.membership import Membership
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.serving.probes import Probes
from treadle.controller.task_cache import TaskCache
from treadle.core.queues.cache import QueueCache
from treadle.core.queues.dispatch import Backlog
from treadle.core.queues.worker_pools import pool_owner_name
from treadle.core.reporting.lateness import OVERDUE_AFTER
from treadle.core.task_types.policy import QueueKey, capacity_of
from treadle.runners.pool.manager import PoolManager

_OF_QUEUE = ("namespace", "queue")
_Values = dict[tuple[str, ...], float]


@dataclass(frozen=True, slots=True)
class QueueGauges:
    settings: Settings
    cache: TaskCache
    queue_cache: QueueCache
    pools: PoolManager
    ownership: QueueOwnership
    membership: Membership
    health: Probes
    now: Callable[[], datetime]

    def collect(self) -> list[Metric]:
        owned = set(self.ownership.queues())
        serving = not (self.health.unready() or self.membership.me.cordoned)
        return [
            GaugeMetricFamily("treadle_replica_serving", "1 if ready and not cordoned.", int(serving)),
            GaugeMetricFamily("treadle_replica_queues", "Queues that this replica owns.", len(owned)),
            self._phases(owned),
            *self._loads(owned),
            *self._backlogs(owned),
            *self._types(owned),
        ]

    def _phases(self, owned: set[QueueKey]) -> Metric:
        tasks: Counter[tuple[str, ...]] = Counter()
        for key in self.cache.counted_types():
            known = self.cache.types.get_by_name(*key)
            queue = known.queue if known else QueueKey(key.namespace, DEFAULT_QUEUE)
            if queue in owned:
                for phase, count in self.cache.counts(key).items():
                    tasks[*queue, key.name if known else "", phase] += count
        return _gauge("treadle_tasks", "Tasks in each phase.", (*OF_TYPE, "phase"), tasks)

    def _loads(self, owned: set[QueueKey]) -> Iterator[Metric]:
        capacities: _Values = {}
        loads: _Values = {}
        for queue in owned:
            capacities[queue] = capacity = capacity_of(queue, self.settings)
            loads[queue] = sum(min(usage.cost, capacity) for usage in self.queue_cache.usages(queue))
        yield _gauge("treadle_queue_capacity", "Cost units that may run at once.", _OF_QUEUE, capacities)
        yield _gauge("treadle_queue_load", "Cost units that are taken.", _OF_QUEUE, loads)

    def _backlogs(self, owned: set[QueueKey]) -> Iterator[Metric]:
        waiting: _Values = {}
        overdue: _Values = {}
        ages: _Values = {}
        for queue in owned:
            now = self.now()
            for name, backlog in self._backlogs_of(queue, now - OVERDUE_AFTER).items():
                if backlog.oldest_due and self.cache.types.get_by_name(queue.namespace, name):
                    labels = (*queue, name)
                    waiting[labels], overdue[labels] = backlog.waiting, backlog.overdue
                    ages[labels] = max((now - backlog.oldest_due).total_seconds(), 0)
        yield _gauge("treadle_backlog_tasks", "Tasks that are due and have not started.", OF_TYPE, waiting)
        yield _gauge("treadle_overdue_tasks", "Those of them due over a minute ago.", OF_TYPE, overdue)
        yield _gauge("treadle_backlog_age_seconds", "How long ago the oldest was due.", OF_TYPE, ages)

    def _backlogs_of(self, queue: QueueKey, overdue_before: datetime) -> dict[str, Backlog]:
        backlogs = self.queue_cache.pending_queue(queue).backlogs(overdue_before)
        # An offer has left the line and has not started. Capacity bounds how many there are.
        for usage in self.queue_cache.usages(queue):
            task = self.cache.tasks.get(usage.uid) if usage.worker is None else None
            if task and (offer := task.status.offer) and not self.queue_cache.is_waiting(usage.uid):
                due = task.status.run_at or offer.offered_at
                backlogs.setdefault(offer.task_type, Backlog()).add(1, due < overdue_before, due)
        return backlogs

    def _types(self, owned: set[QueueKey]) -> Iterator[Metric]:
        ready: _Values = {}
        workers: _Values = {}
        for task_type in self.cache.types:
            if task_type.queue not in owned:
                continue
            labels, pool = (*task_type.queue, task_type.key.name), self.pools.report(task_type)
            ready[labels] = int(not (task_type.fault or pool.problem))
            if pool.workers and pool_owner_name(task_type) == task_type.key.name:
                workers |= {
                    (*labels, state): getattr(pool.workers, state) for state in WorkerCounts.model_fields
                }
        yield _gauge("treadle_type_ready", "0 if the spec is invalid or the pool broken.", OF_TYPE, ready)
        yield _gauge("treadle_workers", "A pool's workers in each state.", (*OF_TYPE, "state"), workers)


def _gauge(
    name: str, meaning: str, labels: tuple[str, ...], values: Mapping[tuple[str, ...], float]
) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=labels)
    for label_values, value in values.items():
        family.add_metric(label_values, value)
    return family
