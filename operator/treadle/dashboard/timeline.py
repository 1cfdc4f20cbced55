"""The runs of a period: each Task's history, and the run that is under way."""

from collections import Counter
from datetime import datetime, timedelta

from treadle.api.task_status import RunRecord, TaskStatus
from treadle.dashboard.listing import Query, paged
from treadle.dashboard.rows import Row, seconds
from treadle.kube.resources import Body

_SLICES = 60


def timeline(rows: list[Row], query: Query, now: datetime) -> Body:
    period = timedelta(seconds=query.window)
    start = now - period
    slices: list[Counter[str]] = [Counter() for _ in range(_SLICES)]
    lanes = []
    for row in rows:
        ended = [run for run in row.task.status.history or () if run.finished_at >= start]
        for run in ended:
            # The API server's clock may be ahead of this one.
            slices[min(_SLICES - 1, int((run.finished_at - start) / period * _SLICES))][run.outcome] += 1
        if ended or _is_under_way(row.task.status):
            lanes.append((row, ended))
    lanes.sort(key=lambda lane: (not _is_under_way(lane[0].task.status), -lane[0].active_at, lane[0].id))
    page = paged(lanes, query.page, lambda lane: _lane(*lane))
    # The latest are chosen, but shown by name, so that lanes do not change places with each run.
    page["rows"].sort(key=lambda lane: lane["id"])
    return {"start": seconds(start), "end": seconds(now), "slices": slices, **page}


def shown_run(run: RunRecord) -> Body:
    return _times(run) | {"outcome": run.outcome, "attempts": run.attempts, "error": run.error}


def _is_under_way(status: TaskStatus) -> bool:
    return status.started_at is not None and status.finished_at is None


def _lane(row: Row, ended: list[RunRecord]) -> Body:
    status = row.task.status
    live = [_times(status) | {"outcome": status.phase}] if _is_under_way(status) else []
    return {"id": row.id, "name": row.task.metadata.name, "runs": [*live, *map(shown_run, ended)]}


def _times(run: RunRecord | TaskStatus) -> Body:
    return {
        "runId": run.run_id,
        "scheduledAt": seconds(run.scheduled_at),
        "startedAt": seconds(run.started_at),
        "finishedAt": seconds(run.finished_at),
    }
