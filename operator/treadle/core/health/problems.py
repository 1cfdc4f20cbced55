"""What is wrong, how badly, and what to do about it."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

from treadle.api.durations import format_duration
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import Cause, Phase
from treadle.core.health.inputs import HealthInputs, ObservedReplica
from treadle.core.health.models import Finding, QueueHealth, Severity, TypeHealth
from treadle.core.health.percentiles import drifts
from treadle.core.reporting.lateness import OVERDUE_AFTER
from treadle.core.status.messages import as_sentence
from treadle.core.status.runs import is_recurring
from treadle.core.task_types.policy import QueueKey, TaskTypeKey, pause_cause

_FEWEST_RUNS = 5
_MANY_FAIL, _MOST_FAIL = 0.1, 0.5
_AS_INTENDED = (Reason.WAITING_FOR_DEPENDENCIES, Reason.WAITING_FOR_BATCH, Reason.SUSPENDED_BY_RESULT)
_LOOK_AT_PODS = "Look at the operator's pods and their logs."


def find_problems(
    facts: HealthInputs, queues: Sequence[QueueHealth], types: Sequence[TypeHealth]
) -> list[Finding]:
    """The worst first."""
    late = Counter(
        facts.queue_of(task)
        for task in facts.tasks
        for drift in drifts(facts, task)
        if drift > OVERDUE_AFTER.total_seconds()
    )
    found = [
        *(_of_replicas(facts, facts.replicas) if facts.replicas is not None else ()),
        *_pauses(facts, queues),
        *_broken_types(facts),
        *_overdue(facts, {QueueKey(queue.namespace, queue.name) for queue in queues if queue.load}),
        *(
            finding
            for queue in queues
            for finding in _of_queue(queue, late[QueueKey(queue.namespace, queue.name)])
        ),
        *filter(None, map(_failing, types)),
        *_needing_a_hand(facts),
    ]
    return sorted(found, key=lambda finding: -finding.level.rank)


def _warning(reason: str, message: str) -> Finding:
    return Finding(level=Severity.WARNING, reason=reason, message=message)


def _error(reason: str, message: str) -> Finding:
    return Finding(level=Severity.ERROR, reason=reason, message=message)


def _of_replicas(facts: HealthInputs, seen: Sequence[ObservedReplica]) -> Iterator[Finding]:
    live = [each.replica for each in seen if each.live]
    if not live:
        where = "If Treadle is installed in another namespace, pass --lease-namespace."
        yield _error("NoReplica", f"No replica is alive, so nothing starts. {_LOOK_AT_PODS} {where}")
        return
    for each in seen:
        if each.queues and not each.live:
            message = f"Replica {each.replica.id} is silent, and still holds {', '.join(each.queues[:3])}."
            yield _warning("ReplicaSilent", f"{message} Another should take over soon. {_LOOK_AT_PODS}")
    if all(replica.cordoned for replica in live):
        yield _error("AllCordoned", "Every replica is cordoned, so nothing starts. Run `treadle uncordon`.")
        return
    for replica in live:
        if replica.cordoned:
            mend = f"When it may work again, run `treadle uncordon {replica.id}`."
            yield _warning("Cordoned", f"Replica {replica.id} is cordoned. {mend}")
    in_use = {task.metadata.namespace for task in facts.tasks if not task.status.phase.finished}
    for namespace in sorted(in_use):
        if not any(replica.serves(QueueKey(namespace, "")) for replica in live):
            mend = "Add it to the Helm value namespaces."
            yield _error("NotServed", f"No replica serves namespace {namespace}. {mend}")


def _pauses(facts: HealthInputs, queues: Sequence[QueueHealth]) -> Iterator[Finding]:
    pauses = (pause_cause(QueueKey(queue.namespace, queue.name), facts.assumed_settings) for queue in queues)
    for message in dict.fromkeys(pause.message for pause in pauses if pause):
        yield _warning("Paused", f"{message} Take that back to resume.")


def _broken_types(facts: HealthInputs) -> Iterator[Finding]:
    for key, task_type in sorted(facts.types_by_key.items()):
        for condition in task_type.source.status.conditions:
            if (condition.type, condition.status) == ("Ready", "False"):
                yield _warning("TypeNotReady", f"TaskType {'/'.join(key)} is not ready: {condition.message}")


def _overdue(facts: HealthInputs, busy: set[QueueKey]) -> Iterator[Finding]:
    groups: dict[TaskTypeKey, list[tuple[timedelta, Task]]] = defaultdict(list)
    for task in facts.tasks:
        if (waited := facts.waited(task)) and waited > OVERDUE_AFTER:
            groups[TaskTypeKey(task.metadata.namespace, task.type_name() or "")].append((waited, task))
    for key in sorted(groups):
        waited, oldest = max(groups[key], key=lambda pair: pair[0])
        tasks = [task for _, task in groups[key]]
        what = f"Overdue: {_some(oldest, len(tasks))}, by up to {_roughly(waited.total_seconds())}."
        task_type = facts.type_of(oldest)
        limit = task_type.source.status.waiting if task_type else None
        # A replica that was looking would have made a Task that is due Pending.
        noticed = all(task.status.phase is Phase.PENDING for task in tasks)
        if noticed and any(task.status.offer for task in tasks):
            mend = f"Start or add external workers for TaskType {key.name}."
            yield _warning("Overdue", f"{what} No worker takes what is on offer. {mend}")
        elif noticed and (limit or (task_type and task_type.queue in busy)):
            why = limit.message if limit else "Its queue is busy."
            yield _warning("Overdue", f"{what} {why} Raise that limit, or submit less.")
        else:
            yield _error(
                "Stalled", f"{what} No limit holds it back, so no replica is acting. {_LOOK_AT_PODS}"
            )


def _of_queue(queue: QueueHealth, late_runs: int) -> Iterator[Finding]:
    name, need = f"{queue.namespace}/{queue.name}", queue.recurring
    if need and queue.capacity and need.capacity > queue.capacity:
        yield Finding(
            level=Severity.ERROR if need.mean_load > queue.capacity else Severity.WARNING,
            reason="TooLittleCapacity",
            message=(
                f"The recurring work of queue {name} takes {need.mean_load:.1f} cost units on average, of "
                f"{queue.capacity}. Set the Helm value queues.capacity for it to {need.capacity} or more, "
                "or run that work less often."
            ),
        )
    # A few late runs are most often Tasks that were suspended or blocked.
    drift = queue.drift_seconds
    if drift and drift.p90 > OVERDUE_AFTER.total_seconds() and late_runs >= _FEWEST_RUNS:
        yield _warning(
            "HighDrift",
            f"In queue {name} a tenth of the runs started {_roughly(drift.p90)} late or more. "
            "Raise its capacity or its types' limits, or spread schedules with jitter.",
        )


def _failing(kind: TypeHealth) -> Finding | None:
    if kind.runs < _FEWEST_RUNS or kind.failure_rate <= _MANY_FAIL:
        return None
    whose = f"TaskType {kind.namespace}/{kind.name}" if kind.name else f"workflows in {kind.namespace}"
    return Finding(
        level=Severity.ERROR if kind.failure_rate > _MOST_FAIL else Severity.WARNING,
        reason="RunsFailing",
        message=(
            f"{kind.failed} of {kind.runs} recent runs of {whose} failed. "
            "`treadle describe` shows the errors of a Task's runs."
        ),
    )


def _needing_a_hand(facts: HealthInputs) -> Iterator[Finding]:
    groups: dict[tuple[str, str, str], list[tuple[Task, Cause]]] = defaultdict(list)
    for task in facts.tasks:
        if trouble := _trouble(task):
            groups[task.metadata.namespace, trouble.reason, task.status.reason].append((task, trouble))
    for key in sorted(groups):
        first, trouble = groups[key][0]
        example = as_sentence(first.status.message)
        yield _warning(trouble.reason, f"{trouble.message}: {_some(first, len(groups[key]))}. {example}")


def _trouble(task: Task) -> Cause | None:
    status = task.status
    if status.phase is Phase.BLOCKED and status.reason not in _AS_INTENDED:
        return Cause(reason="Blocked", message="Blocked")
    if status.phase is Phase.SUSPENDED and status.hold and status.hold.reason not in _AS_INTENDED:
        return Cause(reason="Held", message="Suspended by Treadle")
    if status.failed_starts and status.phase is not Phase.SUSPENDED and not status.phase.finished:
        return Cause(reason="CannotStart", message="Unable to start")
    if status.phase is Phase.FAILED and is_recurring(task, status):
        return Cause(reason="NoLongerRecurring", message="Failed, and not recurring until edited or run")
    last_two = [run.outcome for run in (status.history or ())[:2]]
    if last_two == [Phase.FAILED] * 2 and is_recurring(task, status) and not task.spec.suspend:
        return Cause(reason="KeepsFailing", message="Its last two runs failed")
    return None


def _some(first: Task, count: int) -> str:
    return f"Task {first.metadata.namespace}/{first.metadata.name}" + (
        f" and {count - 1} more" if count > 1 else ""
    )


def _roughly(seconds: float) -> str:
    return format_duration(timedelta(seconds=round(seconds)))
