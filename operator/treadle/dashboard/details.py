"""All that the page shows of one Task. Users' JSON goes as text, since a browser rounds large integers."""

import json
from collections.abc import Iterable
from typing import Any

from treadle.api.base import Model
from treadle.api.task import Task
from treadle.api.workflow import Stage
from treadle.api.workflow_status import StageStatus
from treadle.core.dependencies.prerequisites import PrerequisiteKind, list_prerequisites, needs_related_tasks
from treadle.core.status.runs import is_permanently_cancelled, is_recurring
from treadle.dashboard.rows import Row, seconds
from treadle.dashboard.timeline import shown_run
from treadle.kube.resources import Body

_MOST_PREREQUISITES = 20
_SHORT_LINE = 50
_RELATIONS = (PrerequisiteKind.TASK, PrerequisiteKind.SELECTOR, PrerequisiteKind.BATCH)


def details(row: Row, others: Iterable[Row]) -> Body:
    task, status = row.task, row.task.status
    times = {
        "Created": task.metadata.creation_timestamp,
        "Started": status.started_at,
        "Finished": status.finished_at,
        "Next run": status.run_at if row.next_at else None,
        "Deadline": status.claim.deadline if status.claim else None,
    }
    texts = {
        "Error": status.error,
        "Result": _pretty(status.result),
        "Params": _pretty(task.spec.params or None),
        "Schedule": _pretty(_as_stated(task.spec.schedule) if task.spec.schedule else None),
        "State": _pretty(status.state or None),
    }
    return {
        **row.shown(),
        **_relations(task, others),
        "actions": actions_for(task),
        "stages": _stages(task),
        "items": status.items.model_dump(mode="json", exclude={"todo"}) if status.items else None,
        "work": status.progress.manifest() if status.progress and status.claim else None,
        "facts": _present(_facts(row)),
        "times": _present({name: seconds(time) for name, time in times.items()}),
        "texts": _present(texts),
        "history": [shown_run(run) for run in status.history or ()],
        "manifest": _pretty({"spec": _as_stated(task.spec), "status": _as_stated(status)}),
    }


def actions_for(task: Task) -> list[str]:
    status = task.status
    if task.spec.cancel or is_permanently_cancelled(status):
        return ["delete"]
    suspended = bool(task.spec.suspend or status.hold)
    may_run_again = not status.phase.finished or is_recurring(task, status)
    offered = {
        "run-now": not suspended,
        "suspend": may_run_again and not suspended,
        "resume": suspended,
        "reset": True,
        "cancel": may_run_again,
        "delete": True,
    }
    return [name for name, applies in offered.items() if applies]


def _facts(row: Row) -> Body:
    task, status, claim = row.task, row.task.status, row.task.status.claim
    return {
        "Namespace": task.metadata.namespace,
        "Type": ", ".join(sorted(row.types)),
        "Run": status.run_id,
        "Attempts": status.attempts or None,
        "Exit code": status.exit_code,
        "Queue": status.claim_or_offer.queue if status.claim_or_offer else None,
        "Runs on": (claim.job or claim.worker) if claim else None,
        "Claimed by": claim.owner if claim else None,
        "Creator": task.creator,
        "Scopes": ", ".join(task.spec.scopes or ()),
        "Labels": ", ".join(f"{key}={value}" for key, value in task.labels.items()),
    }


def _relations(task: Task, others: Iterable[Row]) -> Body:
    namespace = task.metadata.namespace
    near = (row.task for row in others if row.task.metadata.namespace == namespace)
    neighbours = {each.metadata.name: each for each in near} if needs_related_tasks(task) else {}
    found = [each for each in list_prerequisites(task, neighbours) if each.kind in _RELATIONS]
    return {
        "waitsFor": [
            {
                "id": f"{namespace}/{each.subject}"
                if each.kind is PrerequisiteKind.TASK and each.subject in neighbours
                else None,
                "name": each.subject,
                "standing": each.standing,
                "detail": each.detail,
            }
            for each in found[:_MOST_PREREQUISITES]
        ],
        "moreWaits": max(0, len(found) - _MOST_PREREQUISITES),
    }


def _stages(task: Task) -> list[Body]:
    status = task.status
    planned = status.plan.stages if status.plan else task.spec.stages or ()
    reached = {each.name: each for each in status.stages or ()}
    return [_stage(stage, reached.get(stage.name) or StageStatus(name=stage.name), task) for stage in planned]


def _stage(stage: Stage, reached: StageStatus, task: Task) -> Body:
    still_open = reached.finished_at is None and not task.status.phase.finished
    return {
        "name": stage.name,
        "phase": reached.phase,
        "what": reached.task_type or stage.task_type or _wait(stage),
        "attempts": reached.attempts,
        "startedAt": seconds(reached.started_at),
        "finishedAt": seconds(reached.finished_at or task.status.finished_at),
        "result": _pretty(reached.result),
        "listens": stage.wait_for_message is not None and still_open,
    }


def _wait(stage: Stage) -> str | None:
    if stage.sleep is not None:
        return f"sleep {stage.manifest()['sleep']}"
    return "message" if stage.wait_for_message else None


def _as_stated(part: Model) -> Body:
    return part.model_dump(mode="json", by_alias=True, exclude_unset=True)


def _pretty(value: Any) -> str | None:
    if value is None:
        return None
    line = json.dumps(value, ensure_ascii=False)
    return line if len(line) <= _SHORT_LINE else json.dumps(value, indent=2, ensure_ascii=False)


def _present(facts: Body) -> Body:
    return {name: value for name, value in facts.items() if value not in (None, "")}
