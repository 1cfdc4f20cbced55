"""Every reason that Treadle writes in a status, a condition or an Event.

docs/reference/reasons.md is generated from this file. Each docstring starts with where the reason appears,
followed by a colon, and then says what it means and what to do.
"""

from enum import StrEnum


class Reason(StrEnum):
    WAITING_FOR_CAPACITY = "WaitingForCapacity"
    """Pending: The Task is due and waits in its queue. `kubectl describe ttype` names the limit that
    applies. If it names none, check that the operator is running."""
    QUEUE_FULL = "QueueFull"
    """Pending, TaskType: The queue is at its capacity. A Task shows this reason, or one of the next three,
    only after it has waited for 15 minutes. Its TaskType shows it at once in `status.waiting`."""
    MAX_CONCURRENCY = "MaxConcurrency"
    """Pending, TaskType: The TaskType is running as many attempts as its `maxConcurrency` allows."""
    RATE_LIMIT = "RateLimit"
    """Pending, TaskType: The TaskType has started as many attempts as its `rateLimit` allows."""
    WAITING_FOR_WORKER = "WaitingForWorker"
    """Pending, TaskType: The pool's workers are still starting, or the pool is at `maxWorkers` and all of
    them are busy."""
    WAITING_FOR_STOP = "WaitingForStop"
    """Pending: The previous attempt is still in its grace period. The next one starts when it has stopped."""
    OFFERED = "Offered"
    """Pending: The Task waits for an external worker to claim it. Start a worker for its TaskType."""

    WAITING_FOR_RUN_AT = "WaitingForRunAt"
    """Scheduled: The Task is not due yet. `status.runAt` says when it will be."""
    WAITING_FOR_SLOT = "WaitingForSlot"
    """Scheduled: A recurring Task waits for the next time in its schedule, which is in `status.runAt`."""
    RETRYING = "Retrying"
    """Scheduled, Event: An attempt failed, and the next one is due at `status.runAt`."""
    ON_DEMAND = "OnDemand"
    """Scheduled: The Task runs only when another Task triggers it or you run `treadle run-now`."""

    TASK_TYPE_NOT_FOUND = "TaskTypeNotFound"
    """Blocked: The TaskType does not exist in the Task's namespace. Apply it, or correct the name."""
    INVALID_TASK_TYPE = "InvalidTaskType"
    """Blocked: The TaskType has an invalid spec. Correct the field that the message names."""
    INVALID_SPEC = "InvalidSpec"
    """Blocked, TaskType: The spec is invalid. Correct the field that the message names."""
    INVALID_PARAMS = "InvalidParams"
    """Blocked: The params do not match the TaskType's `paramsSchema`. Correct them."""
    INVALID_SCHEDULE = "InvalidSchedule"
    """Blocked: The schedule cannot be parsed, or has no future time. Correct `spec.schedule`."""
    INVALID_STATE = "InvalidState"
    """Blocked, Failed: The stored state, or the state that an attempt returned, does not match the
    TaskType's `stateSchemas` or cannot be migrated. Correct the schema or the handler, or reset the Task."""
    ABOVE_CEILING = "AboveCeiling"
    """Blocked: A field is above the limit in the Helm value `ceilings`. Lower it, or leave it out."""
    WAITING_FOR_DEPENDENCIES = "WaitingForDependencies"
    """Blocked: A Task in `spec.dependsOn` has not finished, or does not exist yet."""
    WAITING_FOR_BATCH = "WaitingForBatch"
    """Blocked: Some members of the Task's batch do not exist yet. Apply them."""
    DEPENDENCY_CYCLE = "DependencyCycle"
    """Blocked: The Tasks in the message wait for each other. Remove one of the dependencies."""
    JOB_REFUSED = "JobRefused"
    """Blocked, Event: The API server rejected the Job because of a quota, an admission policy or a mistake
    in `podTemplate`. Treadle keeps trying, and no attempt is used."""
    WORKER_REFUSED = "WorkerRefused"
    """Blocked, TaskType: The API server rejected a worker pod because of a quota, an admission policy or a
    mistake in `podTemplate`."""
    HANDLER_IMPORT_FAILED = "HandlerImportFailed"
    """Blocked, TaskType: A worker could not import the handler. Check `spec.handler` and the image."""
    WORKER_CRASHED = "WorkerCrashed"
    """Blocked, TaskType: The pool's workers keep exiting. The last pod is kept so that you can read its
    log."""
    WORKER_UNREACHABLE = "WorkerUnreachable"
    """Blocked, TaskType: The operator cannot connect to the pool's workers. Check your NetworkPolicies."""
    INVALID_SHARED_POOL = "InvalidSharedPool"
    """Blocked, TaskType: `pool.sharedWith` names a TaskType whose workers cannot be shared. The message
    says why."""

    STARTING = "Starting"
    """Running: The attempt is claimed, and its pod is starting."""
    WORKING = "Working"
    """Running: The work is running. The message names the Job or the worker."""
    PROGRESS_STALLED = "ProgressStalled"
    """Running, Event: The reported progress has not changed for the TaskType's `stallAfter`. The attempt
    continues until its timeout."""
    COLLECTING_RESULT = "CollectingResult"
    """Running: The work has ended, but the operator cannot read the result from the pod's log yet."""

    START_TIMEOUT = "StartTimeout"
    """Cannot start: The work, or a worker, did not start within `startTimeout`."""
    ERR_IMAGE_PULL = "ErrImagePull"
    """Cannot start: The image cannot be pulled. Check its name and the pull secrets."""
    UNSCHEDULABLE = "Unschedulable"
    """Cannot start: No node fits the pod. Lower the `cost`, or add nodes."""
    INIT_FAILED = "InitFailed"
    """Cannot start: An init container in `podTemplate` failed. Read its log."""
    POD_DELETED = "PodDeleted"
    """Cannot start: The pod was deleted before it was assigned to a node."""
    POD_FAILED = "PodFailed"
    """Cannot start: The node failed the pod before the work started, and gave no reason."""
    WORKER_ERROR = "WorkerError"
    """Cannot start: The worker could not start a process for the attempt. Read the worker's log."""

    SLEEPING = "Sleeping"
    """Waiting: The current stage sleeps until `status.runAt`."""
    WAITING_FOR_MESSAGE = "WaitingForMessage"
    """Waiting: The current stage waits for a message. Send one with `treadle send`."""
    INVALID_MESSAGE = "InvalidMessage"
    """Waiting: The message is not JSON, or is too large. Send a valid one."""

    SUSPENDED = "Suspended"
    """Suspended, TaskType: `spec.suspend` is set. Clear it to resume."""
    TASK_TYPE_SUSPENDED = "TaskTypeSuspended"
    """Suspended: The TaskType has `spec.suspend` set. Clear it to resume."""
    PAUSED = "Paused"
    """Suspended, TaskType: The administrator has paused Treadle, or this queue, in the Helm values."""
    SUSPENDED_BY_RESULT = "SuspendedByResult"
    """Suspended: The last run succeeded and asked to be suspended. Resume the Task to run it again."""
    RESTORED = "Restored"
    """Suspended: The Task was restored from a backup without its status, so it may have run already. Check
    whether the work was done, and then resume or cancel it."""
    WORKER_LOST = "WorkerLost"
    """Suspended, Failed, Event: The attempt's pod, worker or node went away, and `onWorkerLoss` decided what
    happened next. The work may be partly done, so check before you run it again."""

    COMPLETED = "Completed"
    """Succeeded: The work succeeded."""
    RESULT_LOST = "ResultLost"
    """Succeeded, Event: The work exited with code 0, but its result file was deleted with the pod or could
    not be read for 5 minutes. Any `result`, `error` or `state` in the file is lost."""
    SCHEDULE_ENDED = "ScheduleEnded"
    """Succeeded, Failed: The schedule has no more times before `startBy` or `finishBy`, or none at all. The
    Task has the phase of its last run, or `Failed` if it never ran."""

    ERROR = "Error"
    """Failed: The last attempt reported an error or exited with a code other than 0. Read `status.error` and
    the logs."""
    UNRECOVERABLE = "Unrecoverable"
    """Failed: The work reported an error that must not be retried. Read `status.error`."""
    TIMEOUT = "Timeout"
    """Failed: The last attempt, or all the stages together, ran for longer than `timeout`."""
    EXPIRED = "Expired"
    """Failed: An external worker neither extended its claim nor returned a result in time."""
    OOM_KILLED = "OOMKilled"
    """Failed: The work ran out of memory. Raise `cost`, `maxCost` or the limit in `podTemplate`."""
    INVALID_RESULT = "InvalidResult"
    """Failed: The result is malformed or too large. `status.error` says what is wrong."""
    EXPRESSION_FAILED = "ExpressionFailed"
    """Failed: A CEL expression failed. `status.error` names the field."""
    MESSAGE_TIMEOUT = "MessageTimeout"
    """Failed: A stage received no message within `waitForMessage.timeout`."""
    ITEMS_FAILED = "ItemsFailed"
    """Failed: More items failed than `forEach.maxFailed` allows. `status.items.failures` lists the first
    ten."""
    TOO_LARGE = "TooLarge"
    """Failed: The Task and its status are too large for the API server. Use smaller params or results."""
    START_BY_PASSED = "StartByPassed"
    """Failed: No attempt started before `spec.startBy`. Move that time if the Task should still run."""
    FINISH_BY_PASSED = "FinishByPassed"
    """Failed: The Task did not finish before `spec.finishBy`."""

    CANCELLED = "Cancelled"
    """Cancelled: `spec.cancel` is set. The Task will not run again."""
    DEPENDENCY_FAILED = "DependencyFailed"
    """Cancelled, Event: A Task that had to succeed first has failed or was cancelled. Fix that Task, and
    then reset this one."""

    VALID = "Valid"
    """TaskType: Tasks of this type can start."""

    FAILED = "Failed"
    """Event: A run has failed. The Task's status has the specific reason."""
    TAKEN_OVER = "TakenOver"
    """Event: Another operator replica now follows the running attempt. The work is not affected."""
    RESET = "Reset"
    """Event: The Task's attempts, result and state were reset on request."""
    NOT_RUN = "NotRun"
    """Event: The Task was asked to run, but it is cancelled, or its `startBy` or `finishBy` has passed."""
    TRIGGER_NOT_FOUND = "TriggerNotFound"
    """Event: A Task in `spec.triggers` does not exist. Apply it, or correct the name."""
    RECONCILE_ERROR = "ReconcileError"
    """Event: The operator raised an exception while it reconciled the Task, and will try again with backoff.
    This is a bug in Treadle. The operator's log has the traceback."""
