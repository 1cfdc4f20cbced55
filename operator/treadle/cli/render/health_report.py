"""Formats the health report as text."""

import textwrap
from collections.abc import Iterator

from treadle.api.durations import format_duration
from treadle.cli.render.terminal import StatusCell, colorize_status, format_age, format_table
from treadle.core.health.models import CapacityEstimate, HealthReport, Percentiles, QueueHealth, TypeHealth

_TEXT_WIDTH = 100
_QUEUE_HEADER = ("QUEUE", "LOAD", "CAPACITY", "BACKLOG", "OVERDUE", "RECENT-LOAD", "OVER", "DRIFT")
_TYPE_HEADER = ("TYPE", "RUNS", "FAILED", "RATE", "DURATION", "DRIFT")
_ESTIMATE_HEADER = ("QUEUE", "RECURRING", "UNMEASURED", "RUNS/MIN", "MEAN-LOAD", "NEEDS-CAPACITY")


def format_health_report(report: HealthReport, *, with_namespaces: bool) -> str:
    def row_name(entry: QueueHealth | TypeHealth) -> str:
        name = entry.name or "(joins,stages)"
        return f"{entry.namespace}/{name}" if with_namespaces else name

    heading = f"Health: {colorize_status(report.level)}"
    causes = [(StatusCell(cause.level), cause.reason, cause.message) for cause in report.causes]
    causes += [(StatusCell("Unknown"), "NotChecked", message) for message in report.not_checked]
    if causes:
        heading += "\n" + format_table(causes, indent="  ")
    sections = [heading, format_table(_summary_rows(report))]
    if rows := [(row_name(queue), *_queue_cells(queue)) for queue in report.queues]:
        sections.append(format_table([_QUEUE_HEADER, *rows]))
    if rows := [(row_name(task_type), *_type_cells(task_type)) for task_type in report.types]:
        sections.append(format_table([_TYPE_HEADER, *rows]))
    if rows := [(row_name(q), *_estimate_cells(q.recurring)) for q in report.queues if q.recurring]:
        method = textwrap.fill(report.capacity_method, _TEXT_WIDTH, break_on_hyphens=False)
        sections.append(f"{format_table([_ESTIMATE_HEADER, *rows])}\n{method}")
    return "\n\n".join(sections)


def _summary_rows(report: HealthReport) -> Iterator[tuple[str, str]]:
    replicas, work = report.replicas, report.workload
    counts = replicas and f"{replicas.live} live, {replicas.cordoned} cordoned, {replicas.silent} silent"
    yield "Replicas:", counts or "unknown"
    yield "Tasks:", f"{work.tasks}, of which {work.recurring} recurring and {work.overdue} overdue"
    yield "Phases:", ", ".join(f"{count} {phase}" for phase, count in work.phases.items())
    yield "Drift:", _format_percentiles(report.drift_seconds, "s")
    yield "Window:", f"{format_duration(report.window)}; percentiles are shown as p50/p90/p99"


def _queue_cells(queue: QueueHealth) -> tuple[object, ...]:
    current = queue.load, queue.capacity or "unknown", queue.backlog, queue.overdue
    recent = _format_percentiles(queue.recent_load), format_age(queue.recent_load_window)
    return *current, *recent, _format_percentiles(queue.drift_seconds, "s")


def _type_cells(health: TypeHealth) -> tuple[object, ...]:
    times = _format_percentiles(health.duration_seconds, "s"), _format_percentiles(health.drift_seconds, "s")
    return health.runs, health.failed, f"{health.failure_rate:.1%}", *times


def _estimate_cells(estimate: CapacityEstimate) -> tuple[object, ...]:
    rates = f"{estimate.runs_per_minute:g}", f"{estimate.mean_load:g}"
    capacity = estimate.capacity if estimate.unmeasured < estimate.tasks else "unknown"
    return estimate.tasks, estimate.unmeasured, *rates, capacity


def _format_percentiles(percentiles: Percentiles | None, unit: str = "") -> str:
    values = (percentiles.p50, percentiles.p90, percentiles.p99) if percentiles else ()
    return "/".join((f"{value:.3g}" if value < 100 else f"{value:.0f}") + unit for value in values)
