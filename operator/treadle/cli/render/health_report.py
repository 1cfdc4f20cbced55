"""The health report, for people."""

import textwrap
from collections.abc import Iterator

from treadle.api.durations import format_duration
from treadle.cli.terminal import State, coloured, span, table
from treadle.core.health.models import CapacityEstimate, HealthReport, Percentiles, QueueHealth, TypeHealth

_WIDTH = 100


def format_health_report(report: HealthReport, *, with_namespaces: bool) -> str:
    def named(part: QueueHealth | TypeHealth) -> str:
        name = part.name or "(joins,stages)"
        return f"{part.namespace}/{name}" if with_namespaces else name

    parts = [f"Health: {coloured(report.level)}"]
    rows = [(State(cause.level), cause.reason, cause.message) for cause in report.causes]
    if rows := rows + [(State("Unknown"), "NotChecked", message) for message in report.not_checked]:
        parts[0] += "\n" + table(rows, "  ")
    parts.append(table(_summary(report)))
    if report.queues:
        head = ("QUEUE", "LOAD", "CAPACITY", "BACKLOG", "OVERDUE", "RECENT-LOAD", "OVER", "DRIFT")
        parts.append(table([head, *((named(queue), *_of_queue(queue)) for queue in report.queues)]))
    if report.types:
        heads = ("TYPE", "RUNS", "FAILED", "RATE", "DURATION", "DRIFT")
        parts.append(table([heads, *((named(kind), *_of_type(kind)) for kind in report.types)]))
    if needs := [(named(queue), *_of_need(queue.recurring)) for queue in report.queues if queue.recurring]:
        heads = ("QUEUE", "RECURRING", "UNMEASURED", "RUNS/MIN", "MEAN-LOAD", "NEEDS-CAPACITY")
        method = textwrap.fill(report.capacity_method, _WIDTH, break_on_hyphens=False)
        parts.append(f"{table([heads, *needs])}\n{method}")
    return "\n\n".join(parts)


def _summary(report: HealthReport) -> Iterator[tuple[str, str]]:
    replicas, work = report.replicas, report.workload
    counted = replicas and f"{replicas.live} live, {replicas.cordoned} cordoned, {replicas.silent} silent"
    yield "Replicas:", counted or "unknown"
    yield "Tasks:", f"{work.tasks}, of which {work.recurring} recurring and {work.overdue} overdue"
    yield "Phases:", ", ".join(f"{count} {phase}" for phase, count in work.phases.items())
    yield "Drift:", _spread(report.drift_seconds, "s")
    yield "Window:", f"{format_duration(report.window)}; figures in threes are p50/p90/p99"


def _of_queue(queue: QueueHealth) -> tuple[object, ...]:
    now = (queue.load, queue.capacity or "unknown", queue.backlog, queue.overdue)
    return *now, _spread(queue.recent_load), span(queue.recent_load_window), _spread(queue.drift_seconds, "s")


def _of_type(kind: TypeHealth) -> tuple[object, ...]:
    spreads = _spread(kind.duration_seconds, "s"), _spread(kind.drift_seconds, "s")
    return kind.runs, kind.failed, f"{kind.failure_rate:.1%}", *spreads


def _of_need(need: CapacityEstimate) -> tuple[object, ...]:
    capacity = need.capacity if need.unmeasured < need.tasks else "unknown"
    return need.tasks, need.unmeasured, f"{need.runs_per_minute:g}", f"{need.mean_load:g}", capacity


def _spread(spread: Percentiles | None, unit: str = "") -> str:
    values = (spread.p50, spread.p90, spread.p99) if spread else ()
    return "/".join((f"{value:.3g}" if value < 100 else f"{value:.0f}") + unit for value in values)
