"""A Task with a claim: follow its attempt until it ends."""

from dataclasses import replace
from datetime import datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.durations import format_duration
from treadle.api.fields import OnWorkerLoss, RunnerName
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause, Claim, Phase, TaskStatus
from treadle.core.attempts.states import (
    DeadlineExceeded,
    Exited,
    FailedToStart,
    NeedsInspection,
    NeverStarted,
    NotCreated,
    Running,
    RunningChunks,
    RunningExternally,
    Starting,
    WorkerLost,
)
from treadle.core.queues.dispatch import QueueEntry
from treadle.core.schedules import windows
from treadle.core.status.messages import as_sentence, format_time
from treadle.core.status.runs import record_progress, running_cause, set_phase
from treadle.core.task import for_each, outcomes
from treadle.core.task.decision import Action, Decision, Event, Snapshot
from treadle.core.task.outcomes import AttemptOutcome

STARTING = Cause(reason=Reason.STARTING, message="The attempt is claimed, and its pod is starting.")

# Long enough for a passing hitch to clear before an attempt gives way to other work.
PREEMPTION_DELAY = timedelta(seconds=5)


def reconcile_running(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> Decision | AttemptOutcome:
    stops_at = windows.stops_at(snapshot.task, status)
    if isinstance(snapshot.attempt.state, RunningChunks):
        step = for_each.reconcile_items(snapshot, status, claim, snapshot.attempt.state)
        return step if isinstance(step, AttemptOutcome) else step.requeue_by(stops_at, after=snapshot.now)
    claim = copy_with(claim, job=claim.job or snapshot.attempt.job)
    status = record_progress(copy_with(status, claim=claim), snapshot.attempt.progress, snapshot.now)
    # Work that has already ended is recorded as it ended, even if a stop was asked for meanwhile.
    step = _ending(snapshot, status, claim) or _step(snapshot, status, claim)
    if isinstance(step, AttemptOutcome):
        return step
    step = step.requeue_by(stops_at, after=snapshot.now)
    if claim.epoch == snapshot.owner.epoch or claim.runner is RunnerName.EXTERNAL:
        return step
    # A claim that has nothing running is adopted only when there is room to start it.
    if not (claim.job or claim.worker) and step.action is not Action.START:
        return step
    assert step.status.claim
    adopted = copy_with(
        step.status, claim=copy_with(step.status.claim, owner=snapshot.owner.name, epoch=snapshot.owner.epoch)
    )
    event = Event(
        Reason.TAKEN_OVER, f"Replica {snapshot.owner.name} took over from {claim.owner}.", warning=False
    )
    events = (event,) if claim.owner != snapshot.owner.name else ()
    return replace(step, status=adopted, events=events + step.events)


def needs_rate_count(snapshot: Snapshot, claim: Claim) -> bool:
    limited = snapshot.task_type is not None and snapshot.task_type.source.spec.rate_limit is not None
    return limited and claim.runner is RunnerName.EXTERNAL and not claim.rate_paid


def _ending(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> AttemptOutcome | None:
    match state := snapshot.attempt.state:
        case Exited():
            return outcomes.record_exit(snapshot, status, claim, state)
        case DeadlineExceeded():
            return outcomes.record_timeout(snapshot, status, claim)
        case WorkerLost():
            return outcomes.record_worker_loss(snapshot, status, claim, state.how)
        case FailedToStart():
            return outcomes.record_start_failure(snapshot, status, claim, state.cause, refused=state.refused)
        case NeverStarted():
            return outcomes.release_claim(status)
        case RunningExternally() if snapshot.now >= snapshot.owner.extend_after_outage(claim.deadline):
            return outcomes.expire_external_claim(snapshot, status, claim)
        case _:
            return None


def _step(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> Decision | AttemptOutcome:
    match state := snapshot.attempt.state:
        case NeedsInspection():
            shown = set_phase(status, Phase.RUNNING, state.problem) if state.problem else status
            return Decision(shown, Action.INSPECT)
        case NotCreated():
            return _absent(snapshot, status, claim)
        case _ if snapshot.task.spec.cancel or snapshot.task.spec.suspend:
            return outcomes.release_claim(
                copy_with(status, revoked=claim) if isinstance(state, RunningExternally) else status
            )
        case _ if windows.is_out_of_time(snapshot.task, status, snapshot.now):
            return _out_of_time(snapshot, status, claim)
        case Starting():
            return _starting(snapshot, status, claim, state)
        case Running():
            return _working(snapshot, status, claim, state)
        case RunningExternally() if needs_rate_count(snapshot, claim):
            return Decision(
                copy_with(status, claim=copy_with(claim, rate_paid=True)), count_against_rate_limit=True
            )
        case RunningExternally():
            return _watching_progress(snapshot, status, claim).requeue_by(
                snapshot.owner.extend_after_outage(claim.deadline)
            )
        case _:
            return _watching_progress(snapshot, status, claim)


def _out_of_time(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> Decision | AttemptOutcome:
    if claim.job and not _confirmed_since(snapshot, windows.stops_at(snapshot.task, status) or snapshot.now):
        return Decision(status, Action.INSPECT)
    if isinstance(snapshot.attempt.state, Starting):
        return outcomes.release_claim(status)
    return outcomes.stop_overdue_attempt(snapshot, status, claim)


def _watching_progress(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> Decision:
    """Only work that has reported progress can be seen to stall."""
    if status.progress_at is None:
        return Decision(status)
    policy = snapshot.policy
    allowed = policy.stall_after if policy else snapshot.settings.defaults.stall_after
    if snapshot.now < status.progress_at + allowed:
        return Decision(
            set_phase(status, Phase.RUNNING, running_cause(status, claim)),
            requeue_at=status.progress_at + allowed,
        )
    message = (
        f"Its progress has not changed since {format_time(status.progress_at)}. It runs on until its timeout."
    )
    events = () if status.reason == Reason.PROGRESS_STALLED else (Event(Reason.PROGRESS_STALLED, message),)
    return Decision(
        set_phase(status, Phase.RUNNING, Cause(reason=Reason.PROGRESS_STALLED, message=message)),
        events=events,
    )


def _absent(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> Decision | AttemptOutcome:
    made_here = snapshot.assignment is not None and snapshot.assignment.token == claim.token
    # Another replica, or a request that seemed to fail, may have made a Job that no watch has shown yet.
    if (claim.job or not made_here) and snapshot.attempt.confirmed_at is None:
        return Decision(status, Action.INSPECT)
    if claim.job:
        return outcomes.record_worker_loss(snapshot, status, claim, f"Job {claim.job} was deleted")
    if not made_here and claim.on_worker_loss is not OnWorkerLoss.RESTART:
        return outcomes.record_worker_loss(
            snapshot, status, claim, f"replica {claim.owner} claimed it and left no Job"
        )
    if claim.revision != snapshot.revision or windows.is_closed(snapshot.task, snapshot.now, status):
        return (
            outcomes.release_claim(status)
            if snapshot.attempt.confirmed_at
            else Decision(status, Action.INSPECT)
        )

    entry = QueueEntry(claim.task_type, claim.cost, priority=0, due=claim.started_at, claimed=True)
    if not (snapshot.assignment and snapshot.assignment.covers(entry)):
        return Decision(status, entry=entry)
    if claim.epoch != snapshot.owner.epoch or snapshot.now >= claim.deadline:
        # The time that the attempt spent with nobody to start it is not held against it.
        assert snapshot.policy
        status = copy_with(
            status, claim=copy_with(claim, deadline=snapshot.now + snapshot.policy.start_timeout)
        )
    return Decision(status, Action.START, entry=entry)


def _starting(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, state: Starting
) -> Decision | AttemptOutcome:
    problem = state.problem
    patient_until = claim.started_at + PREEMPTION_DELAY
    if problem and claim.revision != snapshot.revision:
        give_up_at = claim.started_at
    elif problem and snapshot.preempted:
        give_up_at = min(patient_until, claim.deadline)
    else:
        give_up_at = snapshot.owner.extend_after_outage(claim.deadline)
    give_up_at = min(give_up_at, windows.closes_at(snapshot.task, status) or give_up_at)

    if snapshot.now < give_up_at:
        news = problem and status.reason == STARTING.reason
        events = (Event(problem.reason, problem.message),) if problem and news else ()
        return Decision(
            set_phase(status, Phase.RUNNING, problem or STARTING), events=events, requeue_at=give_up_at
        )
    if not _confirmed_since(snapshot, max(give_up_at, snapshot.now - PREEMPTION_DELAY)):
        return Decision(status, Action.INSPECT)
    if state.maybe_running and claim.on_worker_loss is not OnWorkerLoss.RESTART:
        return outcomes.record_worker_loss(
            snapshot, status, claim, "its node never said whether the work started"
        )
    if windows.is_closed(snapshot.task, snapshot.now, status):
        return outcomes.release_claim(status)
    cause = _why_not_started(problem, claim, timed_out=snapshot.now >= claim.deadline)
    return outcomes.record_start_failure(snapshot, status, claim, cause, refused=False)


def _why_not_started(problem: Cause | None, claim: Claim, *, timed_out: bool) -> Cause:
    if problem and not timed_out:
        return problem
    allowed = format_duration(timedelta(seconds=round((claim.deadline - claim.started_at).total_seconds())))
    seen = f" {problem.reason}: {as_sentence(problem.message)}" if problem else ""
    return Cause(reason=Reason.START_TIMEOUT, message=f"The work did not start within {allowed}.{seen}")


def _working(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, state: Running
) -> Decision | AttemptOutcome:
    if claim.running_since is None:
        # The node's clock is believed only as far as it agrees with ours.
        since = min(max(state.since, claim.started_at), snapshot.now)
        claim = copy_with(claim, running_since=since, deadline=since + claim.timeout)
    status = copy_with(
        set_phase(status, Phase.RUNNING, running_cause(status, claim)), claim=claim, failed_starts=None
    )
    if snapshot.now < (deadline := snapshot.owner.extend_after_outage(claim.deadline)):
        return Decision(status, requeue_at=deadline)
    if not _confirmed_since(snapshot, deadline):
        return Decision(status, Action.INSPECT)
    if state.cut_off:
        return outcomes.record_worker_loss(snapshot, status, claim, "its node stopped answering")
    return outcomes.record_timeout(snapshot, status, claim)


def _confirmed_since(snapshot: Snapshot, time: datetime) -> bool:
    """A stalled watch must not get healthy work stopped, so deadlines are judged on a direct read."""
    return snapshot.attempt.confirmed_at is not None and snapshot.attempt.confirmed_at >= time
