"""Builds the Grafana dashboard that the chart installs."""

from typing import Any, NamedTuple

_DATA_SOURCE = {"type": "prometheus", "uid": "${source}"}
_QUEUE_FILTER = 'job=~"$job", namespace=~"$namespace", queue=~"$queue"'
_REPLICA_FILTER = 'job=~"$job"'
_QUEUE_LEGEND, _TYPE_LEGEND = "{{namespace}}/{{queue}}", "{{namespace}}/{{type}}"
_GRID_COLUMNS = 24


class Panel(NamedTuple):
    title: str
    unit: str
    queries: dict[str, str]
    """The PromQL query of each series, by its legend."""


def _sum_query(metric: str, by: str = "", labels: str = _QUEUE_FILTER) -> str:
    """Returns a query that sums a gauge, or the rate of a counter."""
    series = f"{metric}{{{labels}}}"
    is_counter = metric.endswith(("_total", "_bucket"))
    return f"sum by ({by}) ({f'rate({series}[$__rate_interval])' if is_counter else series})"


def _quantile_query(quantile: float, metric: str, by: str = "") -> str:
    return f"histogram_quantile({quantile}, {_sum_query(f'{metric}_bucket', f'{by}, le' if by else 'le')})"


def _failure_rate_query(by: str) -> str:
    failed = _sum_query("treadle_runs_total", by, f'{_QUEUE_FILTER}, outcome="Failed"')
    ended = _sum_query("treadle_runs_total", by, f'{_QUEUE_FILTER}, outcome!="Cancelled"')
    return f"{failed} / ({ended} > 0)"


def _stat_panel(title: str, metric: str, labels: str = _QUEUE_FILTER) -> Panel:
    return Panel(title, "short", {"": f"{_sum_query(metric, labels=labels)} or vector(0)"})


_BY_QUEUE, _BY_TYPE = "namespace, queue", "namespace, type"
_LOAD_QUERY = _sum_query("treadle_queue_load", _BY_QUEUE)
_CAPACITY_QUERY = _sum_query("treadle_queue_capacity", _BY_QUEUE)
_STAT_PANELS = [
    _stat_panel("Replicas serving", "treadle_replica_serving", _REPLICA_FILTER),
    _stat_panel("Running", "treadle_tasks", f'{_QUEUE_FILTER}, phase="Running"'),
    _stat_panel("Backlog", "treadle_backlog_tasks"),
    _stat_panel("Overdue", "treadle_overdue_tasks"),
    _stat_panel("Blocked", "treadle_tasks", f'{_QUEUE_FILTER}, phase="Blocked"'),
    _stat_panel("Workers ready", "treadle_workers", f'{_QUEUE_FILTER}, state="ready"'),
]
_TIME_SERIES_PANELS = [
    Panel("Runs by outcome", "ops", {"{{outcome}}": _sum_query("treadle_runs_total", "outcome")}),
    Panel("Failure rate of runs", "percentunit", {_TYPE_LEGEND: _failure_rate_query(_BY_TYPE)}),
    Panel("Attempts by outcome", "ops", {"{{outcome}}": _sum_query("treadle_attempts_total", "outcome")}),
    Panel("Drift", "s", {f"p{p}": _quantile_query(p / 100, "treadle_drift_seconds") for p in (50, 90, 99)}),
    Panel(
        "Attempt duration (p90)",
        "s",
        {_TYPE_LEGEND: _quantile_query(0.9, "treadle_attempt_duration_seconds", _BY_TYPE)},
    ),
    Panel("Tasks by phase", "short", {"{{phase}}": _sum_query("treadle_tasks", "phase")}),
    Panel("Queue utilisation", "percentunit", {_QUEUE_LEGEND: f"{_LOAD_QUERY} / {_CAPACITY_QUERY}"}),
    Panel("Backlog", "short", {_TYPE_LEGEND: _sum_query("treadle_backlog_tasks", _BY_TYPE)}),
    Panel(
        "Longest wait",
        "s",
        {_TYPE_LEGEND: f"max by ({_BY_TYPE}) (treadle_backlog_age_seconds{{{_QUEUE_FILTER}}})"},
    ),
    Panel("Workers", "short", {"{{state}}": _sum_query("treadle_workers", "state")}),
    Panel("Claim conflicts", "ops", {_QUEUE_LEGEND: _sum_query("treadle_claim_conflicts_total", _BY_QUEUE)}),
    Panel(
        "API requests and errors",
        "reqps",
        {
            "{{method}}": _sum_query("treadle_api_requests_total", "method", _REPLICA_FILTER),
            "error {{code}}": f"{_sum_query('treadle_api_errors_total', 'code', _REPLICA_FILTER)} > 0",
        },
    ),
    *(
        Panel(
            f"{title} of each replica",
            unit,
            {"{{instance}}": _sum_query(metric, "instance", _REPLICA_FILTER)},
        )
        for title, unit, metric in (
            ("Queues", "short", "treadle_replica_queues"),
            ("CPU", "percentunit", "process_cpu_seconds_total"),
            ("Memory", "bytes", "process_resident_memory_bytes"),
        )
    ),
]


def build_dashboard() -> dict[str, Any]:
    panels = [
        *_lay_out_panels(_STAT_PANELS, "stat", top=0, width=4, height=4),
        *_lay_out_panels(_TIME_SERIES_PANELS, "timeseries", top=4, width=8, height=8),
    ]
    variables = [
        {"name": "source", "label": "Data source", "type": "datasource", "query": "prometheus"},
        _query_variable("job", "treadle_replica_serving"),
        _query_variable("namespace", 'treadle_queue_capacity{job=~"$job"}'),
        _query_variable("queue", 'treadle_queue_capacity{job=~"$job", namespace=~"$namespace"}'),
    ]
    return {
        "uid": "treadle",
        "title": "Treadle",
        "tags": ["treadle"],
        "schemaVersion": 39,
        "time": {"from": "now-3h", "to": "now"},
        "refresh": "30s",
        "graphTooltip": 1,
        "templating": {"list": variables},
        "panels": [{"id": number, **panel} for number, panel in enumerate(panels, 1)],
    }


def _lay_out_panels(
    panels: list[Panel], panel_type: str, top: int, width: int, height: int
) -> list[dict[str, Any]]:
    positions = (divmod(number * width, _GRID_COLUMNS) for number in range(len(panels)))
    # By default Grafana shows any stat of 80 or more in red.
    colour = {"mode": "fixed", "fixedColor": "text"} if panel_type == "stat" else {"mode": "palette-classic"}
    return [
        {
            "type": panel_type,
            "title": panel.title,
            "datasource": _DATA_SOURCE,
            "gridPos": {"x": x, "y": top + row * height, "w": width, "h": height},
            "fieldConfig": {"defaults": {"unit": panel.unit, "min": 0, "color": colour}, "overrides": []},
            "targets": [
                {"refId": chr(ord("A") + number), "expr": query, "legendFormat": legend}
                for number, (legend, query) in enumerate(panel.queries.items())
            ],
        }
        for panel, (row, x) in zip(panels, positions, strict=True)
    ]


def _query_variable(label: str, series: str) -> dict[str, Any]:
    return {
        "name": label,
        "type": "query",
        "datasource": _DATA_SOURCE,
        "query": f"label_values({series}, {label})",
        "refresh": 2,
        "sort": 1,
        "multi": True,
        "includeAll": True,
        # For `job`, "All" must match only the listed values, as other programs export process_ metrics.
        **({} if label == "job" else {"allValue": ".*"}),
        "current": {"text": "All", "value": "$__all"},
    }
