"""Builds the health report: statistics for every queue and TaskType, and the problems that they show."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.core.health import models
from treadle.core.health.capacity import ESTIMATE_EXPLANATION, estimate_capacity
from treadle.core.health.findings import collect_findings
from treadle.core.health.inputs import HealthInputs, ObservedReplica, running_period
from treadle.core.health.percentiles import compute_percentiles, compute_recent_load
from treadle.core.reporting.lateness import OVERDUE_AFTER
from treadle.core.status.runs import is_recurring
from treadle.core.task_types.keys import QueueKey, TaskTypeKey


def build_health_report(inputs: HealthInputs) -> models.HealthReport:
    queues = [_summarize_queue(inputs, key, tasks) for key, tasks in sorted(inputs.tasks_by_queue.items())]
    types = list(_summarize_task_types(inputs))
    findings = collect_findings(inputs, queues, types)
    phases = Counter(task.status.phase for task in inputs.tasks)
    return models.HealthReport(
        level=findings[0].level if findings else models.Severity.OK,
        time=inputs.now,
        window=inputs.window,
        causes=findings,
        not_checked=list(inputs.read_errors),
        replicas=None if inputs.replicas is None else _count_replicas(inputs.replicas),
        workload=models.WorkloadCounts(
            tasks=len(inputs.tasks),
            recurring=sum(is_recurring(task, task.status) for task in inputs.tasks),
            overdue=sum(queue.overdue for queue in queues),
            phases={phase.value: phases[phase] for phase in Phase if phases[phase]},
        ),
        drift_seconds=compute_percentiles(inputs.recent_drifts(inputs.tasks)),
        queues=queues,
        types=types,
        capacity_method=ESTIMATE_EXPLANATION,
    )


def _summarize_queue(inputs: HealthInputs, key: QueueKey, tasks: Sequence[Task]) -> models.QueueHealth:
    delays = [delay for task in tasks if (delay := inputs.time_past_due(task)) is not None]
    recent_load, recent_load_window = compute_recent_load(inputs, tasks)
    return models.QueueHealth(
        namespace=key.namespace,
        name=key.name,
        capacity=inputs.capacity_of(key),
        load=sum(inputs.cap_cost(claim.cost, key) for task in tasks if (claim := task.status.claim_or_offer)),
        backlog=len(delays),
        overdue=sum(delay > OVERDUE_AFTER for delay in delays),
        recent_load=recent_load,
        recent_load_window=recent_load_window,
        drift_seconds=compute_percentiles(inputs.recent_drifts(tasks)),
        recurring=estimate_capacity(inputs, tasks),
    )


def _summarize_task_types(inputs: HealthInputs) -> Iterator[models.TypeHealth]:
    """Leaves out the TaskTypes that have no recent run that succeeded or failed."""
    by_type: dict[TaskTypeKey, list[Task]] = defaultdict(list)
    for task in inputs.tasks:
        by_type[TaskTypeKey(task.metadata.namespace, task.spec.task_type or "")].append(task)
    for key, tasks in sorted(by_type.items()):
        runs = [run for task in tasks for run in inputs.recent_runs(task) if run.outcome != Phase.CANCELLED]
        failed = sum(run.outcome is Phase.FAILED for run in runs)
        periods = filter(None, map(running_period, runs))
        if runs:
            yield models.TypeHealth(
                namespace=key.namespace,
                name=key.name,
                runs=len(runs),
                failed=failed,
                failure_rate=round(failed / len(runs), 4),
                duration_seconds=compute_percentiles((end - start).total_seconds() for start, end in periods),
                drift_seconds=compute_percentiles(inputs.recent_drifts(tasks)),
            )


def _count_replicas(replicas: Sequence[ObservedReplica]) -> models.ReplicaCounts:
    live = [observed.replica for observed in replicas if observed.live]
    cordoned = sum(replica.cordoned for replica in live)
    return models.ReplicaCounts(live=len(live), cordoned=cordoned, silent=len(replicas) - len(live))
