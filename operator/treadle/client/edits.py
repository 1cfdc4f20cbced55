"""What each call makes of a Task's manifest, or why it refuses.

An edit that is made a second time, with the same token, changes nothing. So a write whose answer was lost
can be tried again.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from treadle.api import names
from treadle.api.limits import compact_json
from treadle.api.task import Task, TaskSpec
from treadle.api.task_status import Phase
from treadle.api.workflow import Dependency
from treadle.client.drafts import Draft
from treadle.client.errors import InvalidError, TaskCancelledError, TaskRunningError, TaskStartedError
from treadle.core.status.runs import is_permanently_cancelled
from treadle.kube.resources import Body

REQUEST_ANNOTATION = f"{names.GROUP}/request-id"


def created(draft: Draft, scope: str | None, creator: str | None, token: str) -> Body:
    own = {REQUEST_ANNOTATION: token, names.CREATOR_ANNOTATION: creator}
    metadata = {
        "name": draft.required_name,
        "labels": dict(draft.labels),
        "annotations": _merged(draft.annotations, own),
    }
    return {"metadata": metadata, "spec": _scoped(_merged({}, _stated(draft.spec)), scope)}


def is_from_request(body: Body, token: str) -> bool:
    return bool(body["metadata"].get("annotations", {}).get(REQUEST_ANNOTATION) == token)


def ensured(body: Body, draft: Draft, scope: str | None) -> Body:
    spec = _scoped(_merged(body["spec"], _stated(draft.spec)), scope)
    # `60m` is `1h`, and a default that is written out is still the default.
    unchanged = same_json(*(TaskSpec.parse_valid_fields(each)[0].manifest() for each in (spec, body["spec"])))
    body = _with_metadata(_with_metadata(body, "labels", draft.labels), "annotations", draft.annotations)
    return body if unchanged else {**body, "spec": spec}


def replaced(body: Body, draft: Draft, scope: str | None, token: str, *, unstarted_only: bool) -> Body:
    if is_from_request(body, token):
        return body
    task = Task.read(body)
    status = task.status
    if _is_running(task):
        raise TaskRunningError(f"{_standing(task)}, so it cannot be replaced. Wait for its run to end.")
    if unstarted_only and _has_started(task):
        raise TaskStartedError(f"{_standing(task)}: it has started, so it was not replaced.")
    if is_permanently_cancelled(status):
        raise _cancelled(task)
    fresh = created(draft, scope, task.creator, token)
    if status.started_at or status.history or status.hold or status.phase.finished:
        fresh = _annotated(fresh, {names.RESET_ANNOTATION: token})
    ever_started = any(run.started_at for run in status.history or ())
    if task.spec.batch and (ever_started or not status.phase.finished):
        # The other members may be counting on this one.
        fresh["spec"].setdefault("batch", body["spec"]["batch"])
    return {**body, "metadata": body["metadata"] | fresh["metadata"], "spec": fresh["spec"]}


def with_dependencies(body: Body, more: Sequence[Dependency]) -> Body:
    task = Task.read(body)
    present = {each.model_dump_json() for each in task.spec.depends_on or ()}
    new = {key: each for each in more if (key := each.model_dump_json()) not in present}
    if not new:
        return body
    if _has_started(task):
        kind = TaskRunningError if _is_running(task) else TaskStartedError
        raise kind(f"{_standing(task)}. Dependencies can be added only until a Task starts.")
    added = [each.model_dump(mode="json", by_alias=True, exclude_defaults=True) for each in new.values()]
    return _with_spec(body, dependsOn=[*body["spec"].get("dependsOn", ()), *added])


def asked_to_run(body: Body, annotation: str, token: str) -> Body:
    task = Task.read(body)
    if task.spec.cancel or is_permanently_cancelled(task.status):
        raise _cancelled(task)
    return _annotated(body, {annotation: token})


def suspended(body: Body) -> Body:
    return _with_spec(body, suspend=True)


def resumed(body: Body, token: str) -> Body:
    if body["spec"].get("suspend"):
        body = _with_spec(body, suspend=None)
    return _annotated(body, {names.RESUME_ANNOTATION: token}) if Task.read(body).status.hold else body


def cancelled(body: Body) -> Body:
    return _with_spec(body, cancel=True)


def with_message(body: Body, stage: str, message: Any, token: str) -> Body:
    task = Task.read(body)
    stages = (*(task.spec.stages or ()), *(task.status.plan.stages if task.status.plan else ()))
    listening = dict.fromkeys(each.name for each in stages if each.wait_for_message)
    if stage not in listening:
        others = f"those that do are {', '.join(listening)}" if listening else "it has no such stage at all"
        raise InvalidError(
            f"stage: Task {task.metadata.name} has no stage {stage!r} that waits for a message; {others}"
        )
    return _annotated(
        body, {names.MESSAGE_PREFIX + stage: compact_json(message), names.MESSAGE_ID_PREFIX + stage: token}
    )


def same_json(one: Any, other: Any) -> bool:
    """As the API server sees it: 1.0 is 1, but true is not."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same_json(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(same_json, one, other))
    return bool(one == other) and isinstance(one, bool) == isinstance(other, bool)


def _is_running(task: Task) -> bool:
    status = task.status
    midway = status.started_at and not status.phase.finished and (status.plan or status.items)
    return bool(status.claim or status.phase is Phase.RUNNING or midway)


def _has_started(task: Task) -> bool:
    """Of its current run. A reset that the operator has yet to see has put it back at the start."""
    status = task.status
    was_reset = task.reset_request not in (None, status.last_reset)
    return _is_running(task) or (not was_reset and (status.started_at is not None or status.phase.finished))


def _standing(task: Task) -> str:
    return f"Task {task.metadata.name} is {task.status.phase} ({task.status.reason})"


def _cancelled(task: Task) -> TaskCancelledError:
    return TaskCancelledError(
        f"Task {task.metadata.name} is cancelled and will not run again. Remove it, and schedule it anew."
    )


def _stated(spec: TaskSpec) -> Body:
    """A field that was stated as None is here as None."""
    keys = spec.model_dump(mode="json", by_alias=True, exclude_unset=True)
    values = spec.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    return {key: values.get(key) for key in keys}


def _scoped(spec: Body, scope: str | None) -> Body:
    scopes = spec.get("scopes", [])
    return spec if scope is None or scope in scopes else {**spec, "scopes": [*scopes, scope]}


def _merged(old: Mapping[str, Any], changes: Mapping[str, Any]) -> Body:
    return {key: value for key, value in {**old, **changes}.items() if value is not None}


def _with_spec(body: Body, **changes: Any) -> Body:
    return {**body, "spec": _merged(body["spec"], changes)}


def _annotated(body: Body, annotations: Mapping[str, str]) -> Body:
    return _with_metadata(body, "annotations", annotations)


def _with_metadata(body: Body, key: str, more: Mapping[str, str]) -> Body:
    metadata = body["metadata"]
    return {**body, "metadata": {**metadata, key: {**metadata.get(key, {}), **more}}} if more else body
