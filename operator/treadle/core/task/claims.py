"""A Task that is due and has nothing else to wait for: find its work, and put it in line for room."""

from dataclasses import replace
from datetime import datetime, timedelta

from treadle.api.attempt import AttemptReport
from treadle.api.base import copy_with
from treadle.api.fields import RunnerName
from treadle.api.limits import compact_json
from treadle.api.names import short_hash
from treadle.api.reasons import Reason
from treadle.api.task import Task
from treadle.api.task_status import OFFERED, QUEUED, AttemptSettings, Cause, Claim, Offer, Phase, TaskStatus
from treadle.core.attempts.results import AttemptSuccess
from treadle.core.attempts.states import AttemptObservation, Starting
from treadle.core.queues.cache import Assignment
from treadle.core.queues.dispatch import LimitReached, QueueEntry, Usage
from treadle.core.schedules import recurrence, windows
from treadle.core.status.runs import record_claim, running_cause, set_phase, start_run
from treadle.core.task import outcomes, stages
from treadle.core.task.decision import Action, Decision, Snapshot
from treadle.core.task.inputs import InputError, InputEvaluator, stage_field_path, with_inputs
from treadle.core.task.outcomes import AttemptOutcome
from treadle.core.task.running import PREEMPTION_DELAY, STARTING
from treadle.core.task_types.policy import (
    TaskPolicy,
    ValidatedTaskType,
    check_params,
    check_task_type,
    pause_cause,
    policy_for,
    queue_of,
)
from treadle.core.task_types.state_migration import TaskState

# Until then a queued Task shows the CRD's default reason, which costs no write.
LONG_WAIT = timedelta(minutes=15)
_ASK_AGAIN_AFTER = timedelta(seconds=10)

_STOPPING = Cause(reason=Reason.WAITING_FOR_STOP, message="Waiting for the last attempt to stop.")


def enqueue_or_claim(snapshot: Snapshot, status: TaskStatus, due: datetime) -> Decision | AttemptOutcome:
    task, evaluator = snapshot.task, InputEvaluator(snapshot)
    if status.plan or task.spec.stages:
        step = stages.advance_stages(snapshot, status, evaluator)
        if not isinstance(step, TaskStatus):
            return step
        snapshot, status = snapshot.with_type_of(step), step
        if obstacle := why_type_cannot_run(snapshot, status):
            return Decision(copy_with(set_phase(status, *obstacle), run_at=None))
        assert status.stage_status
        due = max(due, status.stage_status.started_at or due)
        status = copy_with(status, run_at=due)
    if snapshot.task_type is None:
        return outcomes.record_success(
            snapshot, _without_a_claim(snapshot, status), AttemptSuccess(AttemptReport())
        )

    step = _with_work(snapshot, status, snapshot.task_type, evaluator)
    if not isinstance(step, TaskStatus):
        return step
    if snapshot.earlier_attempt_live:
        return Decision(set_phase(step, Phase.PENDING, _STOPPING))
    queued = _queued(snapshot, step, snapshot.task_type, due)
    return queued if task.type_name(step) == task.type_name() else replace(queued, entry=None)


def why_type_cannot_run(snapshot: Snapshot, status: TaskStatus) -> tuple[Phase, Cause] | None:
    if cause := check_task_type(snapshot.task, status, snapshot.task_type):
        return Phase.BLOCKED, cause
    assert snapshot.task_type
    if snapshot.task_type.source.spec.suspend:
        message = f"TaskType {snapshot.task_type.key.name} is suspended. Clear its spec.suspend to resume."
        return Phase.SUSPENDED, Cause(reason=Reason.TASK_TYPE_SUSPENDED, message=message)
    pause = pause_cause(snapshot.task_type.queue, snapshot.settings)
    return (Phase.SUSPENDED, pause) if pause else None


def _without_a_claim(snapshot: Snapshot, status: TaskStatus) -> TaskStatus:
    return start_run(
        snapshot.task, recurrence.take_due_slot(snapshot.task, status, snapshot.now), snapshot.now
    )


def _with_work(
    snapshot: Snapshot, status: TaskStatus, task_type: ValidatedTaskType, evaluator: InputEvaluator
) -> TaskStatus | Decision | AttemptOutcome:
    work = status.stage or snapshot.task.spec
    if work.params_from or work.for_each:
        # Expressions may read the run's slot.
        status = recurrence.take_due_slot(snapshot.task, status, snapshot.now)
    try:
        status = with_inputs(snapshot, status, evaluator)
    except InputError as error:
        return outcomes.fail_on_expression(snapshot, status, str(error))
    place = stage_field_path(status) if status.stage else "spec"
    if work.params_from and status.inputs and (cause := check_params(status.inputs.params, place, task_type)):
        return Decision(copy_with(set_phase(status, Phase.BLOCKED, cause), run_at=None))
    if work.for_each and status.items and not status.items.total:
        return outcomes.record_items_done(snapshot, _without_a_claim(snapshot, status), None)
    return status


def _queued(snapshot: Snapshot, status: TaskStatus, task_type: ValidatedTaskType, due: datetime) -> Decision:
    policy = policy_for(snapshot.task, status, task_type.source, snapshot.settings)
    cost = max(policy.cost, status.grown_cost or 0)
    entry = QueueEntry(task_type.key.name, cost, policy.priority, due, runner=task_type.source.spec.runner)
    state = task_type.states.for_next_attempt(snapshot.task, status, in_background=snapshot.in_background)
    if snapshot.assignment and snapshot.assignment.covers(entry):
        return claim_or_offer(
            snapshot,
            recurrence.take_due_slot(snapshot.task, status, snapshot.now),
            policy,
            snapshot.assignment,
            state,
        )
    if snapshot.pool_problem:
        # It keeps its ticket, because only a backlog makes the pool try again.
        return Decision(set_phase(status, Phase.BLOCKED, snapshot.pool_problem), entry=entry)
    if snapshot.now < due + LONG_WAIT:
        return Decision(set_phase(status, Phase.PENDING, QUEUED), entry=entry, requeue_at=due + LONG_WAIT)
    # Said once: the limit that binds can change at every start, and each change would be a write.
    if status.phase is Phase.PENDING and status.reason in set(LimitReached):
        return Decision(status, entry=entry)
    ask_again_at = None if snapshot.limited_by else snapshot.now + _ASK_AGAIN_AFTER
    return Decision(
        set_phase(status, Phase.PENDING, snapshot.limited_by or QUEUED), entry=entry, requeue_at=ask_again_at
    )


def claim_or_offer(
    snapshot: Snapshot,
    status: TaskStatus,
    policy: TaskPolicy,
    assignment: Assignment,
    state: tuple[TaskState, int | None],
) -> Decision:
    entry, stop = (
        assignment.entry,
        windows.stops_at(snapshot.task, copy_with(status, started_at=status.started_at or snapshot.now)),
    )
    # So that workers and the kubelet stop it on time even with no operator there.
    timeout = min(policy.timeout, stop - snapshot.now) if stop else policy.timeout
    terms = AttemptSettings(
        epoch=snapshot.owner.epoch,
        runner=entry.runner,
        task_type=entry.task_type,
        revision=snapshot.revision,
        queue=assignment.queue.name,
        cost=entry.cost,
        timeout=timeout,
        max_attempts=policy.max_attempts,
        on_worker_loss=policy.on_worker_loss,
        state=None if compact_json(state[0]) == compact_json(status.state or {}) else state[0],
        state_version=state[1],
    )
    if entry.runner is RunnerName.EXTERNAL:
        offer = Offer(**dict(terms), offered_at=snapshot.now, priority=policy.priority)
        return Decision(copy_with(set_phase(status, Phase.PENDING, OFFERED), offer=offer), entry=entry)

    # A pool's worker begins at once, so its claim says all that there is to say until the outcome.
    claim = Claim(
        **dict(terms),
        owner=snapshot.owner.name,
        token=assignment.token,
        started_at=snapshot.now,
        deadline=snapshot.now + (timeout if assignment.worker else policy.start_timeout),
        worker=assignment.worker,
    )
    if status.items and status.inputs and status.inputs.max_failed is not None:
        # The grant and its token are left for the first chunk.
        claim = copy_with(
            claim,
            token=short_hash(assignment.token, length=len(assignment.token)),
            worker=None,
            for_each=True,
        )
        status = copy_with(status, items=copy_with(status.items, checkpoint_at=snapshot.now))
        return Decision(record_claim(snapshot.task, status, claim, running_cause(status, claim)), entry=entry)
    cause = running_cause(status, claim) if assignment.worker else STARTING
    return Decision(record_claim(snapshot.task, status, claim, cause), Action.START, entry=entry)


def is_offer_valid(snapshot: Snapshot, offer: Offer) -> bool:
    """Any change withdraws an offer, and so does a new owner, who may not have counted it."""
    return (offer.epoch, offer.revision) == (
        snapshot.owner.epoch,
        snapshot.revision,
    ) and not snapshot.preempted


def offer_stale_at(offer: Offer) -> datetime:
    """From then on it gives way to other work, so that a type with no workers does not fill its queue."""
    return offer.offered_at + PREEMPTION_DELAY


def usage_of(task: Task, observation: AttemptObservation, now: datetime) -> Usage:
    """The room that the Task's claim or offer takes."""
    claim, offer, terms = task.status.claim, task.status.offer, task.status.claim_or_offer
    assert terms
    cannot_start = isinstance(observation.state, Starting) and observation.state.problem is not None
    return Usage(
        task.metadata.uid,
        queue_of(task, None),
        terms.task_type,
        terms.cost,
        stuck=cannot_start or (offer is not None and now >= offer_stale_at(offer)),
        worker=claim.worker if claim else None,
        uncounted=terms.runner is RunnerName.EXTERNAL and not (claim and claim.rate_paid),
    )
