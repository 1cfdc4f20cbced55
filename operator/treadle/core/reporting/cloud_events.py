"""Finished runs as CloudEvents, and the marks in a Task's history that say which are still to be sent."""

from typing import Any

from treadle.api.base import copy_with
from treadle.api.names import API_VERSION
from treadle.api.task import Task
from treadle.api.task_status import RunRecord
from treadle.core.status.runs import summarize_result

EVENT_TYPE = "dev.treadle.run.finished"


def build_cloud_event(task: Task, run: RunRecord) -> dict[str, Any]:
    about, status = task.metadata, task.status
    # The status has the whole result until the next run starts; the history only its beginning.
    is_latest = status.history is not None and run is status.history[0]
    whole = is_latest and (status.run_id == run.run_id or status.started_at is None)
    whole = whole and summarize_result(status.result) == run.result
    told = copy_with(run, result=status.result, error=status.error) if whole else run
    return {
        "specversion": "1.0",
        "id": run.run_id,
        "source": f"/apis/{API_VERSION}/namespaces/{about.namespace}/tasks/{about.name}",
        "type": EVENT_TYPE,
        "subject": about.name,
        "time": run.manifest()["finishedAt"],
        "datacontenttype": "application/json",
        "data": {
            "namespace": about.namespace,
            "name": about.name,
            "uid": about.uid,
            "taskType": task.spec.task_type,
            "labels": dict(task.labels),
            **copy_with(told, unreported=None).manifest(),
            "mayBeClipped": not whole,
        },
    }
