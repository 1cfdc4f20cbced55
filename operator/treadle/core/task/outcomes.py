"""The ways in which an attempt ends, and what each does to the run."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from treadle.api.attempt import AttemptReport
from treadle.api.base import copy_with
from treadle.api.durations import format_duration
from treadle.api.fields import OnWorkerLoss, RunnerName
from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause, Claim, PendingRetry, Phase, TaskStatus
from treadle.api.workflow import RestartFrom
from treadle.core.attempts import retries
from treadle.core.attempts.results import AttemptSuccess, interpret_exit
from treadle.core.attempts.states import AttemptFailure, Exited
from treadle.core.schedules import recurrence, windows
from treadle.core.schedules.slots import ScheduleError
from treadle.core.status import stage_plan
from treadle.core.status.messages import as_sentence, format_time
from treadle.core.status.runs import finish_run
from treadle.core.task.decision import Event, Snapshot
from treadle.core.task_types.state_migration import TaskState

TIME_TO_STOP = timedelta(seconds=5)
_ASKED_TO_SUSPEND = Cause(
    reason=Reason.SUSPENDED_BY_RESULT, message="The last run succeeded, and asked to suspend."
)


@dataclass(frozen=True, slots=True)
class AttemptOutcome:
    status: TaskStatus
    """Has no claim. Unless the run is finished, its phase is still to be worked out."""
    event: Event | None = None


def release_claim(status: TaskStatus) -> AttemptOutcome:
    """The attempt is withdrawn, and counts for nothing."""
    return AttemptOutcome(copy_with(status, claim=None))


def stop_overdue_attempt(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> AttemptOutcome:
    """The operator stops an attempt whose time is up."""
    if needs_revoked_claim(status, claim):
        # Its worker is alive as far as we know, and needs a moment to stop the work.
        status = copy_with(
            status, revoked=copy_with(claim, deadline=min(claim.deadline, snapshot.now) + TIME_TO_STOP)
        )
    return record_timeout(snapshot, status, claim)


def needs_revoked_claim(status: TaskStatus, claim: Claim) -> bool:
    """Only a pool's owner sees its attempts end, and a run that leaves a stage may get another owner."""
    return claim.runner is RunnerName.EXTERNAL or (
        claim.runner is RunnerName.POOL and status.plan is not None
    )


def expire_external_claim(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> AttemptOutcome:
    """An external worker's ownership has run out."""
    if claim.deadline >= claim.started_at + claim.timeout:
        return stop_overdue_attempt(snapshot, status, claim)
    how = f"{claim.owner} neither extended nor returned it by {format_time(claim.deadline)}"
    if claim.on_worker_loss is not OnWorkerLoss.RESTART:
        return record_worker_loss(snapshot, _spend(status, claim), claim, how)
    return _set_back(
        snapshot,
        _spend(status, claim),
        claim,
        AttemptFailure(Cause(reason=Reason.EXPIRED, message=f"Worker {how}")),
    )


def record_exit(snapshot: Snapshot, status: TaskStatus, claim: Claim, process: Exited) -> AttemptOutcome:
    verdict = interpret_exit(process)
    status = copy_with(_spend(status, claim), exit_code=process.code)
    if isinstance(verdict, AttemptSuccess):
        return _succeeded(snapshot, status, claim, verdict)
    return _set_back(snapshot, status, claim, verdict)


def record_timeout(snapshot: Snapshot, status: TaskStatus, claim: Claim) -> AttemptOutcome:
    if windows.is_out_of_time(snapshot.task, status, snapshot.now):
        return fail_at_deadline(snapshot, _spend(status, claim))
    on_time = claim.job is None or snapshot.now >= claim.started_at + claim.timeout
    limit = (
        f"its timeout of {format_duration(claim.timeout)}" if on_time else "its pod's activeDeadlineSeconds"
    )
    message = f"The work was stopped at {limit}"
    return _set_back(
        snapshot, _spend(status, claim), claim, AttemptFailure(Cause(reason=Reason.TIMEOUT, message=message))
    )


def fail_at_deadline(snapshot: Snapshot, status: TaskStatus) -> AttemptOutcome:
    cause = windows.why_closed(snapshot.task, status, snapshot.now)
    return fail_without_retry(snapshot, status, cause, for_good=cause.reason != Reason.TIMEOUT)


def fail_without_retry(
    snapshot: Snapshot, status: TaskStatus, cause: Cause, *, for_good: bool = False
) -> AttemptOutcome:
    """The run fails in a way that another attempt would not mend."""
    failed = finish_run(snapshot.task, status, Phase.FAILED, cause, snapshot.now, error=cause.message)
    return AttemptOutcome(copy_with(failed, closed=for_good or None), Event(Reason.FAILED, cause.message))


def fail_on_expression(snapshot: Snapshot, status: TaskStatus, fault: str) -> AttemptOutcome:
    status = recurrence.take_due_slot(snapshot.task, status, snapshot.now)
    return fail_without_retry(
        snapshot, status, Cause(reason=Reason.EXPRESSION_FAILED, message=truncate(fault))
    )


def record_items_failed(snapshot: Snapshot, status: TaskStatus, claim: Claim, cause: Cause) -> AttemptOutcome:
    return fail_without_retry(snapshot, _spend(status, claim), cause)


def record_items_done(snapshot: Snapshot, status: TaskStatus, claim: Claim | None) -> AttemptOutcome:
    assert status.items
    counts = status.items.model_dump(include={"total", "succeeded", "failed"})
    return record_success(
        snapshot, _spend(status, claim) if claim else status, AttemptSuccess(AttemptReport(result=counts))
    )


def record_success(
    snapshot: Snapshot, status: TaskStatus, success: AttemptSuccess, claim: Claim | None = None
) -> AttemptOutcome:
    """The work of the Task, or of its current stage, has succeeded."""
    report, plan = success.report, status.plan
    # A migrated state is stored only on success, so that a failed run leaves the old one as it was.
    state = report.state if report.state is not None else claim.state if claim else None
    version = claim.state_version if claim else None
    if plan is None:
        versioned = claim is not None and (state is not None or status.state is not None)
        status = copy_with(status, state_version=version) if versioned else status
        return _run_done(snapshot, status if state is None else copy_with(status, state=state), success)
    if state is not None:
        plan = copy_with(plan, state=state, state_version=version)
    asked = copy_with(report, result=None, state=None).manifest()
    status = copy_with(status, plan=copy_with(plan, asked=(plan.asked or {}) | asked or None))
    status = stage_plan.complete_stage(status, Phase.SUCCEEDED, report.result, snapshot.now)
    ending = AttemptOutcome(status) if status.stage else finish_stages(snapshot, status)
    caveat = success.caveat
    return replace(ending, event=Event(caveat.reason, caveat.message)) if caveat else ending


def finish_stages(snapshot: Snapshot, status: TaskStatus) -> AttemptOutcome:
    """No stage is left."""
    plan = status.plan
    assert plan
    if plan.state is not None:
        status = copy_with(status, state=plan.state, state_version=plan.state_version)
    report = copy_with(
        AttemptReport.model_validate(plan.asked or {}), result=stage_plan.last_stage_result(status)
    )
    try:
        return _run_done(snapshot, status, AttemptSuccess(report))
    except ScheduleError as error:
        return fail_without_retry(
            snapshot, status, Cause(reason=Reason.INVALID_RESULT, message=f"A stage's {error}")
        )


def record_worker_loss(snapshot: Snapshot, status: TaskStatus, claim: Claim, how: str) -> AttemptOutcome:
    count = (status.lost_workers or 0) + 1
    what = truncate(f"The worker was lost: {how}")
    status = copy_with(status, claim=None, lost_workers=count, error=what, exit_code=None)
    if claim.on_worker_loss is OnWorkerLoss.SUSPEND:
        hold = Cause(reason=Reason.WORKER_LOST, message=f"{as_sentence(what)} The work may be partly done.")
        return AttemptOutcome(copy_with(status, hold=hold), Event(hold.reason, f"{hold.message} Suspended."))
    if claim.on_worker_loss is OnWorkerLoss.CLOSE:
        return _failed(
            snapshot,
            status,
            Reason.WORKER_LOST,
            f"{as_sentence(what)} Not repeated: onWorkerLoss is Close.",
            for_good=True,
        )
    if claim.on_worker_loss is OnWorkerLoss.RESCHEDULE:
        # Not even a slot that passed during the lost attempt, or it would be as good as restarted.
        failed = _failed(
            snapshot, status, Reason.WORKER_LOST, f"{as_sentence(what)} It waits for its next slot."
        )
        return replace(failed, status=recurrence.skip_due_slots(snapshot.task, failed.status, snapshot.now))
    if count >= snapshot.settings.max_lost_workers:
        return _failed(
            snapshot,
            status,
            Reason.WORKER_LOST,
            f"{as_sentence(what)} That makes {count}, the limit for a run.",
        )
    return AttemptOutcome(
        status, Event(Reason.WORKER_LOST, f"{as_sentence(what)} Starting again, with no attempt spent.")
    )


def record_start_failure(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, cause: Cause, *, refused: bool
) -> AttemptOutcome:
    count = (status.failed_starts or 0) + 1
    retry = PendingRetry(
        at=snapshot.now + retries.backoff_delay(retries.START_BACKOFF, count, claim.token),
        cause=cause,
        revision=claim.revision,
        refused=refused or None,
    )
    event = Event(cause.reason, f"{as_sentence(cause.message)} No attempt was spent.")
    return AttemptOutcome(copy_with(status, claim=None, failed_starts=count, retry=retry), event)


def _spend(status: TaskStatus, claim: Claim) -> TaskStatus:
    return copy_with(
        stage_plan.with_count(status, "attempts"),
        claim=None,
        attempts=status.attempts + 1,
        last_job=claim.job,
        failed_starts=None,
        exit_code=None,
    )


def _succeeded(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, success: AttemptSuccess
) -> AttemptOutcome:
    report = success.report
    if report.state is not None and (fault := _state_fault(snapshot, claim, report.state)):
        return _set_back(
            snapshot,
            status,
            claim,
            AttemptFailure(Cause(reason=Reason.INVALID_STATE, message=truncate(fault))),
        )
    if status.plan and (fault := stage_plan.result_size_error(status, report.result)):
        return _set_back(
            snapshot, status, claim, AttemptFailure(Cause(reason=Reason.INVALID_RESULT, message=fault))
        )
    try:
        return record_success(snapshot, status, success, claim)
    except ScheduleError as error:
        return _set_back(
            snapshot,
            status,
            claim,
            AttemptFailure(Cause(reason=Reason.INVALID_RESULT, message=f"The result's {error}")),
        )


def _state_fault(snapshot: Snapshot, claim: Claim, state: TaskState) -> str | None:
    if snapshot.task_type and not snapshot.task_type.fault:
        return snapshot.task_type.states.fault(state, claim.state_version)
    unchecked = (
        f"The new state cannot be checked, because TaskType {claim.task_type} is now missing or invalid"
    )
    return unchecked if claim.state_version else None


def _run_done(snapshot: Snapshot, status: TaskStatus, success: AttemptSuccess) -> AttemptOutcome:
    report = success.report
    status = recurrence.apply_result_schedule(
        snapshot.task, status, report.schedule, report.run_at, snapshot.now
    )
    cause = success.caveat or Cause(reason=Reason.COMPLETED, message="The work succeeded.")
    finished = copy_with(
        finish_run(
            snapshot.task,
            copy_with(status, result=report.result, error=None),
            Phase.SUCCEEDED,
            cause,
            snapshot.now,
        ),
        delete_requested=report.delete or None,
        not_before=report.run_at,
        hold=_ASKED_TO_SUSPEND if report.suspend else None,
        pending_triggers=tuple(snapshot.task.spec.triggers or ()) or None,
    )
    return AttemptOutcome(finished, Event(cause.reason, cause.message) if success.caveat else None)


def _set_back(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, failure: AttemptFailure
) -> AttemptOutcome:
    policy, cause = snapshot.policy, failure.cause
    allowed = policy.max_attempts if policy else claim.max_attempts
    status = copy_with(stage_plan.with_count(status, "failures"), error=cause.message, result=failure.result)
    stage = status.stage_status
    failures, of_stage = (stage.failures or 0, f" at stage {stage.name}") if stage else (status.attempts, "")
    logs = _where_logs_are(claim, status)
    what = f"Attempt {failures} of {allowed}{of_stage} failed: {as_sentence(cause.message)}"
    if failure.retry is False or failures >= allowed:
        return _failed(snapshot, status, cause.reason, what + logs, for_good=failure.retry is False)

    if isinstance(failure.retry, datetime):
        retry_at = failure.retry
    else:
        backoff = policy.backoff if policy else snapshot.settings.defaults.backoff
        retry_at = snapshot.now + retries.backoff_delay(backoff, failures, claim.token)
    if failure.out_of_memory and policy and policy.max_cost:
        status = copy_with(status, grown_cost=retries.cost_after_oom_kill(claim.cost, policy.max_cost))
    if status.plan and snapshot.task.spec.restart_from is RestartFrom.FIRST:
        status = stage_plan.restart_from_first_stage(status)
    retry = PendingRetry(at=retry_at, cause=Cause(reason=cause.reason, message=what))
    return AttemptOutcome(
        copy_with(status, retry=retry),
        Event(Reason.RETRYING, f"{what} Next at {format_time(retry_at)}.{logs}"),
    )


def _where_logs_are(claim: Claim, status: TaskStatus) -> str:
    if claim.worker:
        return f" Logs: kubectl logs {claim.worker} | grep {status.run_id}"
    return f" Logs: kubectl logs job/{claim.job}" if claim.job else ""


def _failed(
    snapshot: Snapshot, status: TaskStatus, reason: str, message: str, *, for_good: bool = False
) -> AttemptOutcome:
    """A recurring Task goes on to its next slot, unless it has failed `for_good`."""
    cause = Cause(reason=reason, message=message)
    return AttemptOutcome(
        copy_with(
            finish_run(snapshot.task, status, Phase.FAILED, cause, snapshot.now), closed=for_good or None
        ),
        Event(Reason.FAILED, message),
    )
