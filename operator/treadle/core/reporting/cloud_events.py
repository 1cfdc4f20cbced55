"""Builds the CloudEvent that the run webhook receives when a run finishes."""

from typing import Any

from treadle.api.base import copy_with
from treadle.api.names import API_VERSION
from treadle.api.task import Task
from treadle.api.task_status import RunRecord
from treadle.core.status.runs import summarize_result


def build_cloud_event(task: Task, run: RunRecord) -> dict[str, Any]:
    metadata, status = task.metadata, task.status
    # The history has a truncated result. The status has the full one until the next run starts.
    is_latest = status.history is not None and run is status.history[0]
    next_run_started = status.run_id != run.run_id and status.started_at is not None
    has_full_result = is_latest and not next_run_started and summarize_result(status.result) == run.result
    reported = copy_with(run, result=status.result, error=status.error) if has_full_result else run
    return {
        "specversion": "1.0",
        "id": run.run_id,
        "source": f"/apis/{API_VERSION}/namespaces/{metadata.namespace}/tasks/{metadata.name}",
        "type": "dev.treadle.run.finished",
        "subject": metadata.name,
        "time": run.manifest()["finishedAt"],
        "datacontenttype": "application/json",
        "data": {
            "namespace": metadata.namespace,
            "name": metadata.name,
            "uid": metadata.uid,
            "taskType": task.spec.task_type,
            "labels": dict(task.labels),
            **copy_with(reported, unreported=None).manifest(),
            "mayBeClipped": not has_full_result,
        },
    }
