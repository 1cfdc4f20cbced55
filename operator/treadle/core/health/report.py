"""Puts the health report together."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.core.health.capacity import METHOD, estimate_capacity
from treadle.core.health.inputs import HealthInputs, ObservedReplica, busy_period
from treadle.core.health.models import (
    HealthReport,
    QueueHealth,
    QueueWorkload,
    ReplicaCounts,
    Severity,
    TypeHealth,
)
from treadle.core.health.percentiles import drifts, percentiles, recent_load
from treadle.core.health.problems import find_problems
from treadle.core.reporting.lateness import OVERDUE_AFTER
from treadle.core.status.runs import is_recurring
from treadle.core.task_types.policy import QueueKey, TaskTypeKey

_Drifts = dict[str, list[float]]
"""By the Task's UID."""


def build_health_report(facts: HealthInputs) -> HealthReport:
    by_queue: dict[QueueKey, list[Task]] = {task_type.queue: [] for task_type in facts.types_by_key.values()}
    by_type: dict[TaskTypeKey, list[Task]] = defaultdict(list)
    for task in facts.tasks:
        by_queue.setdefault(facts.queue_of(task), []).append(task)
        by_type[TaskTypeKey(task.metadata.namespace, task.spec.task_type or "")].append(task)
    late = {task.metadata.uid: drifts(facts, task) for task in facts.tasks}
    queues = [_queue(facts, key, by_queue[key], late) for key in sorted(by_queue)]
    types = [kind for key in sorted(by_type) if (kind := _type(facts, key, by_type[key], late))]
    found = find_problems(facts, queues, types)
    phases = Counter(task.status.phase for task in facts.tasks)
    return HealthReport(
        level=found[0].level if found else Severity.OK,
        time=facts.now,
        window=facts.window,
        causes=found,
        not_checked=list(facts.unread),
        replicas=None if facts.replicas is None else _counted(facts.replicas),
        workload=QueueWorkload(
            tasks=len(facts.tasks),
            recurring=sum(is_recurring(task, task.status) for task in facts.tasks),
            overdue=sum(queue.overdue for queue in queues),
            phases={phase.value: phases[phase] for phase in Phase if phases[phase]},
        ),
        drift_seconds=percentiles(_drifts_of(facts.tasks, late)),
        queues=queues,
        types=types,
        capacity_method=METHOD,
    )


def _queue(facts: HealthInputs, key: QueueKey, tasks: Sequence[Task], late: _Drifts) -> QueueHealth:
    waits = [waited for task in tasks if (waited := facts.waited(task)) is not None]
    load, covered = recent_load(facts, tasks)
    return QueueHealth(
        namespace=key.namespace,
        name=key.name,
        capacity=facts.capacity_of(key),
        load=sum(facts.fitted(terms.cost, key) for task in tasks if (terms := task.status.claim_or_offer)),
        backlog=len(waits),
        overdue=sum(waited > OVERDUE_AFTER for waited in waits),
        recent_load=load,
        recent_load_window=covered,
        drift_seconds=percentiles(_drifts_of(tasks, late)),
        recurring=estimate_capacity(facts, tasks),
    )


def _type(facts: HealthInputs, key: TaskTypeKey, tasks: Sequence[Task], late: _Drifts) -> TypeHealth | None:
    runs = [run for task in tasks for run in facts.recent_runs(task) if run.outcome is not Phase.CANCELLED]
    if not runs:
        return None
    failed = sum(run.outcome is Phase.FAILED for run in runs)
    spans = filter(None, map(busy_period, runs))
    return TypeHealth(
        namespace=key.namespace,
        name=key.name,
        runs=len(runs),
        failed=failed,
        failure_rate=round(failed / len(runs), 4),
        duration_seconds=percentiles((end - start).total_seconds() for start, end in spans),
        drift_seconds=percentiles(_drifts_of(tasks, late)),
    )


def _drifts_of(tasks: Iterable[Task], late: _Drifts) -> Iterator[float]:
    return (drift for task in tasks for drift in late[task.metadata.uid])


def _counted(replicas: Sequence[ObservedReplica]) -> ReplicaCounts:
    live = [each.replica for each in replicas if each.live]
    return ReplicaCounts(
        live=len(live), cordoned=sum(replica.cordoned for replica in live), silent=len(replicas) - len(live)
    )
