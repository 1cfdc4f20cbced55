"""Builds the Timeline view: a histogram of the runs that ended in a period, and a lane for each Task."""

from collections import Counter
from datetime import datetime, timedelta

from treadle.api.task_status import RunRecord, TaskStatus
from treadle.dashboard.rows import TaskRow, to_unix_time
from treadle.dashboard.task_list import ViewQuery, paginate
from treadle.kube.resources import Body

_HISTOGRAM_BUCKETS = 60


def build_timeline_view(rows: list[TaskRow], query: ViewQuery, now: datetime) -> Body:
    period = timedelta(seconds=query.window)
    start = now - period
    buckets: list[Counter[str]] = [Counter() for _ in range(_HISTOGRAM_BUCKETS)]
    lanes = []
    for row in rows:
        finished = [run for run in row.task.status.history or () if run.finished_at >= start]
        for run in finished:
            index = int((run.finished_at - start) / period * _HISTOGRAM_BUCKETS)
            # A run can appear to end in the future, because the API server's clock may be ahead of ours.
            buckets[min(index, _HISTOGRAM_BUCKETS - 1)][run.outcome] += 1
        if finished or _has_unfinished_run(row):
            lanes.append((row, finished))
    lanes.sort(key=lambda lane: (not _has_unfinished_run(lane[0]), -lane[0].active_at, lane[0].id))
    page = paginate(lanes, query.page, lambda lane: _lane_to_json(*lane))
    # The most recently active Tasks come first, but each page is sorted by name so that lanes do not jump.
    page["rows"].sort(key=lambda lane: lane["id"])
    return {"start": to_unix_time(start), "end": to_unix_time(now), "slices": buckets, **page}


def finished_run_to_json(run: RunRecord) -> Body:
    return _run_times_to_json(run) | {"outcome": run.outcome, "attempts": run.attempts, "error": run.error}


def _has_unfinished_run(row: TaskRow) -> bool:
    return row.task.status.started_at is not None and row.task.status.finished_at is None


def _lane_to_json(row: TaskRow, finished: list[RunRecord]) -> Body:
    status = row.task.status
    runs = [_run_times_to_json(status) | {"outcome": status.phase}] if _has_unfinished_run(row) else []
    runs += map(finished_run_to_json, finished)
    return {"id": row.id, "name": row.task.metadata.name, "runs": runs}


def _run_times_to_json(run: RunRecord | TaskStatus) -> Body:
    return {
        "runId": run.run_id,
        "scheduledAt": to_unix_time(run.scheduled_at),
        "startedAt": to_unix_time(run.started_at),
        "finishedAt": to_unix_time(run.finished_at),
    }
