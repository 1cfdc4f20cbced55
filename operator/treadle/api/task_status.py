"""A Task's status: the only record of its work, from which any replica can carry on."""

from enum import StrEnum

from treadle.api.base import Condition, StatusModel, conditions_field
from treadle.api.fields import Duration, JsonObject, JsonValue, OnWorkerLoss, RunnerName, Time
from treadle.api.reasons import Reason
from treadle.api.schedule import Schedule
from treadle.api.workflow import Stage
from treadle.api.workflow_status import (
    ConsumedMessage,
    DependencyResults,
    EvaluatedInputs,
    ItemProgress,
    StagePlan,
    StageStatus,
)


class Phase(StrEnum):
    PENDING = "Pending"
    SCHEDULED = "Scheduled"
    BLOCKED = "Blocked"
    RUNNING = "Running"
    WAITING = "Waiting"
    SUSPENDED = "Suspended"
    SUCCEEDED = "Succeeded"
    FAILED = "Failed"
    CANCELLED = "Cancelled"

    @property
    def finished(self) -> bool:
        return self in (Phase.SUCCEEDED, Phase.FAILED, Phase.CANCELLED)


class Cause(StatusModel):
    reason: str
    """The cause, in one word."""
    message: str
    """The cause, in a sentence."""


class AttemptSettings(StatusModel):
    """What an attempt was admitted on. They hold to its end, whatever becomes of its type."""

    epoch: int
    """The term of the queue's owner. A later term has a higher number."""
    runner: RunnerName = RunnerName.JOB
    """What carries the attempt out."""
    task_type: str
    """The type that the attempt counts against."""
    revision: str
    """The versions of that type and of the Task when the attempt was admitted."""
    queue: str
    """The queue that the attempt counts against."""
    cost: int
    """The attempt's cost."""
    timeout: Duration
    """The attempt's running time."""
    max_attempts: int
    """The limit on attempts, should the type be gone when this one ends."""
    on_worker_loss: OnWorkerLoss
    """What follows if this attempt's worker is lost."""
    state: JsonObject | None = None
    """The state that the attempt is given, if not `status.state`: the initial one, or a migrated one."""
    state_version: int | None = None
    """The version of the state that it is given."""


class Offer(AttemptSettings):
    offered_at: Time
    """When the offer was made."""
    priority: int
    """Workers take higher ones first."""


class ExternalReport(StatusModel):
    report: JsonObject | None = None
    """What a result file would hold. Without it, the worker gave the attempt up."""


class Claim(AttemptSettings):
    owner: str
    """The replica that looks after the attempt, or the external worker that owns it."""
    token: str
    """Unique to this attempt. An outcome is recorded only under the latest token."""
    started_at: Time
    """When the attempt was claimed."""
    deadline: Time
    """When the attempt is given up: by `startTimeout` until the work starts, then by `timeout`, or when
    an external worker's ownership expires."""
    running_since: Time | None = None
    """When the work started."""
    job: str | None = None
    """The attempt's Job, once it is made."""
    worker: str | None = None
    """The pod of the pool's worker that has the attempt."""
    for_each: bool | None = None
    """The claim covers all the items. `cost`, `timeout` and `maxAttempts` are each item's."""
    workers: tuple[str, ...] | None = None
    """The workers that may have items, where losing one must be noticed."""
    returned: ExternalReport | None = None
    """An external worker's outcome, until the operator has recorded it."""
    rate_paid: bool | None = None
    """This external attempt has been counted against its type's `rateLimit`."""


class Progress(StatusModel):
    done: float | None = None
    """How much is done."""
    total: float | None = None
    """Out of how much."""
    message: str | None = None
    """What the work is doing."""


class PendingRetry(StatusModel):
    at: Time
    """When the next attempt may start."""
    cause: Cause
    """What ended the last one."""
    revision: str | None = None
    """Set after a failure to start: any change to the type or the Task ends the wait."""
    refused: bool | None = None
    """The API server refused the attempt's Job."""


class SchedulePosition(StatusModel):
    next_slot: Time | None = None
    """The first slot that is neither run nor skipped."""
    anchor: Time
    """What an interval, or a rule with no start of its own, counts from."""
    spec_digest: str
    """Of the spec's schedule, by which an edit is noticed."""
    from_result: Schedule | None = None
    """The schedule that a result asked for. It stands until the spec's is edited."""


class RunRecord(StatusModel):
    run_id: str
    """The run's id."""
    scheduled_at: Time
    """When it was due."""
    started_at: Time | None = None
    """When its first attempt was claimed."""
    finished_at: Time
    """When it ended."""
    outcome: Phase
    """`Succeeded`, `Failed` or `Cancelled`."""
    attempts: int
    """The attempts that it spent."""
    result: JsonValue = None
    """Its result, or the start of that as text when it is over 256 characters."""
    error: str | None = None
    """The start of its error."""
    unreported: bool | None = None
    """The run webhook is still to be told of it."""


class TaskStatus(StatusModel):
    """Where the Task stands. Only the operator writes this."""

    observed_generation: int = -1
    """The generation of the spec that this status was worked out from; -1 until the first write."""
    phase: Phase = Phase.PENDING
    """`Pending` (due, and waiting for capacity), `Scheduled` (waiting for a time), `Blocked`, `Running`,
    `Waiting` (in a stage that sleeps or waits for a message), `Suspended`, `Succeeded`, `Failed` or
    `Cancelled`."""
    reason: str = ""
    """Why the Task is in that phase, in one word."""
    message: str = ""
    """Why the Task is in that phase, and what to do about it."""
    conditions: tuple[Condition, ...] = conditions_field()
    """`Succeeded` is true after success, and `Stalled` after failure or cancellation. `Ready` is true after
    success, or for a recurring Task once it is scheduled."""
    run_at: Time | None = None
    """When the Task is next due."""
    run_id: str | None = None
    """The id of the current or last run, as in logs, pod labels and Events."""
    attempts: int = 0
    """Attempts spent in this run. An attempt is spent when the work succeeds, fails or times out."""
    claim: Claim | None = None
    """The live attempt."""
    offer: Offer | None = None
    """Set while an external worker may own the Task."""
    revoked: Claim | None = None
    """A stopped attempt that another replica could not see end. It counts as live until its deadline, or
    until its external worker returns it."""
    progress: Progress | None = None
    """What the latest attempt last reported."""
    progress_at: Time | None = None
    """When that last changed."""
    result: JsonValue = None
    """The result of the current or last run."""
    error: str | None = None
    """Why the latest attempt failed."""
    exit_code: int | None = None
    """The exit code of the latest attempt, if a process ended."""
    stages: tuple[StageStatus, ...] | None = None
    """The stages of the current or last run."""
    plan: StagePlan | None = None
    """What a run with stages is following. An edit of the spec does not disturb it."""
    messages: dict[str, ConsumedMessage] | None = None
    """The last message that each stage consumed."""
    dependencies: DependencyResults | None = None
    """How the dependencies stood when they were met."""
    inputs: EvaluatedInputs | None = None
    """What the expressions of the Task, or of its current stage, gave."""
    items: ItemProgress | None = None
    """How far `forEach` has got."""
    state: JsonObject | None = None
    """What the last successful run left for the next."""
    state_version: int | None = None
    """Its version among the type's `stateSchemas`."""
    schedule: SchedulePosition | None = None
    """Where a recurring Task stands in its schedule."""
    skipped_slots: int | None = None
    """Slots that have passed with no run of their own."""
    scheduled_at: Time | None = None
    """When this run first became due: its slot, for a recurring Task."""
    started_at: Time | None = None
    """When this run's first attempt was claimed."""
    finished_at: Time | None = None
    """When this run ended."""
    last_job: str | None = None
    """The Job of the latest spent attempt, which is kept for a while for its logs."""
    not_before: Time | None = None
    """The time that the last run's result asked for this one."""
    run_requested: bool | None = None
    """One more run has been asked for, by `treadle.dev/run-now` or a trigger."""
    on_request: bool | None = None
    """This run was asked for, so it does not wait for `runAt`."""
    pending_triggers: tuple[str, ...] | None = None
    """The Tasks that the last success has still to trigger."""
    triggered_by: tuple[str, ...] | None = None
    """The last few runs that triggered this Task, so that none does so twice."""
    closed: bool | None = None
    """A recurring Task has stopped, until it is edited or asked to run."""
    delete_requested: bool | None = None
    """The result asked for the Task to be deleted."""
    retry: PendingRetry | None = None
    """The wait before the next attempt."""
    hold: Cause | None = None
    """Why Treadle itself has suspended the Task, until it is resumed."""
    lost_workers: int | None = None
    """Attempts of this run whose pod or node went away."""
    failed_starts: int | None = None
    """Attempts in a row that could not start."""
    grown_cost: int | None = None
    """The cost that this run has grown to after out-of-memory kills."""
    work_hash: str | None = None
    """A digest of the work last begun, by which a change is noticed."""
    last_resume: str | None = None
    """The last value of the `treadle.dev/resume` annotation that was handled."""
    last_reset: str | None = None
    """The same for `treadle.dev/reset`."""
    last_run_now: str | None = None
    """The same for `treadle.dev/run-now`."""
    history: tuple[RunRecord, ...] | None = None
    """The last few finished runs, newest first."""

    @property
    def claim_or_offer(self) -> AttemptSettings | None:
        """Of the attempt that has room in a queue, whether claimed or only offered."""
        return self.claim or self.offer

    @property
    def stage(self) -> Stage | None:
        """The stage whose turn it is."""
        plan = self.plan
        return plan.stages[plan.current] if plan and plan.current < len(plan.stages) else None

    @property
    def stage_status(self) -> StageStatus | None:
        return self.stages[self.plan.current] if self.plan and self.stages and self.stage else None


# The CRD's default. It lets a Task wait its turn without costing a write, and keeps Helm and Flux
# from taking a Task that nobody has seen for a finished one.
QUEUED = Cause(
    reason=Reason.WAITING_FOR_CAPACITY,
    message=(
        "Waiting for capacity in its queue, or for its type's maxConcurrency or rateLimit; "
        "`kubectl describe ttype` says which. If it says nothing, check that the operator is running."
    ),
)
OFFERED = Cause(reason=Reason.OFFERED, message="Waiting for an external worker to own it.")
DEFAULT_STATUS = TaskStatus(reason=QUEUED.reason, message=QUEUED.message)
