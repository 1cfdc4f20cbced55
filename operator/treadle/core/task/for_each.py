"""Runs the items of a claimed `forEach`: sends them to workers in chunks and checkpoints the results.

`running` calls `reconcile_items` instead of monitoring a single attempt. One claim covers all the items, and
each chunk is queued separately. The bookkeeping of ranges and chunks is in `core.items`.
"""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.fields import OnWorkerLoss, RunnerName
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause, Claim, TaskStatus
from treadle.api.workflow_status import ItemRange
from treadle.core.attempts.states import FailedToStart, RunningChunks, WorkerLost
from treadle.core.items import chunks
from treadle.core.queues.pending_queue import QueueEntry
from treadle.core.schedules import windows
from treadle.core.status import attempts
from treadle.core.task import outcomes
from treadle.core.task.decision import Action, Decision, Snapshot
from treadle.core.task.outcomes import AttemptOutcome
from treadle.core.task_types.policy import pause_cause

CHECKPOINT_INTERVAL = timedelta(seconds=1)
# These two limit the operator's memory and the size of the status, whatever the number of items.
_MAX_UNRECORDED_CHUNKS = 256
_MAX_ITEM_RANGES = 1000


def reconcile_items(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, state: RunningChunks
) -> Decision | AttemptOutcome:
    stored, now = status.items, snapshot.now
    assert stored
    unrecorded = tuple(chunk for chunk in state.chunks if not chunks.is_chunk_recorded(stored, chunk))
    state = replace(state, chunks=unrecorded)
    running = [chunk for chunk in unrecorded if chunk.final_state is None]
    ended = [chunk for chunk in unrecorded if chunk.final_state]
    checkpoint_at = (stored.checkpoint_at or now) + CHECKPOINT_INTERVAL
    any_failed = any(chunk.failure or isinstance(chunk.final_state, WorkerLost) for chunk in ended)

    # Applying the reports is the expensive part, so it is done only when it can change the decision.
    latest = status
    if ended and (any_failed or not running or now >= checkpoint_at):
        backoff = (snapshot.policy or snapshot.settings.defaults).backoff
        items = chunks.apply_chunk_reports(stored, unrecorded, claim, backoff, now)
        latest = attempts.record_item_progress(status, items, now)

    outcome = _find_items_outcome(snapshot, latest, claim, state)
    stopping = outcome is not None or _should_drain_chunks(snapshot, claim)
    if stopping and state.all_workers_reported and not running:
        return outcome or outcomes.abandon_attempt(latest)
    if latest.items != stored and now >= checkpoint_at:
        busy_workers = {chunk.worker for chunk in running} if state.all_workers_reported else None
        status, ended = attempts.checkpoint_items(latest, now, busy_workers), []
    if claim.epoch != snapshot.owner.epoch:
        status = attempts.adopt_claim(status, snapshot.owner.name, snapshot.owner.epoch)
    status = attempts.mark_running(status, snapshot.runner_problem)

    if outcome and not all(chunk.stop_requested for chunk in running):
        decision = Decision(status, Action.STOP_CHUNKS)
    elif stopping or not state.all_workers_reported:
        decision = Decision(status)
    else:
        decision = _send_next_chunk(snapshot, status, state)
    return decision.requeue_by(checkpoint_at if ended else None, after=now)


def _find_items_outcome(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, state: RunningChunks
) -> AttemptOutcome | None:
    """Returns the outcome to record once no chunk is running, or None if the items should continue."""
    items = status.items
    assert items
    assert status.inputs
    if items.failed > (max_failed := status.inputs.max_failed or 0):
        message = (
            f"{items.failed} of {items.total} items failed, and forEach.maxFailed is {max_failed}. "
            f"Item {items.failures[0].index}: {items.failures[0].error}"
        )
        cause = Cause(reason=Reason.ITEMS_FAILED, message=message)
        return outcomes.fail_without_retry(snapshot, attempts.count_attempt(status, claim), cause)
    if not items.todo:
        return outcomes.record_items_done(snapshot, attempts.count_attempt(status, claim))
    max_lost = snapshot.settings.max_lost_workers if claim.on_worker_loss is OnWorkerLoss.RESTART else 1
    if len(items.lost_workers) >= max_lost:
        detail = f"{items.lost_workers[-1]} disappeared before it reported on its items"
        return outcomes.record_worker_loss(snapshot, attempts.move_lost_workers_to_run(status), claim, detail)
    for chunk in state.chunks:
        if isinstance(failure := chunk.final_state, FailedToStart):
            return outcomes.record_start_failure(snapshot, status, claim, failure.cause, refused=False)
    if snapshot.task.spec.cancel or snapshot.task.spec.suspend:
        return outcomes.abandon_attempt(status)
    if windows.is_past_finish_deadline(snapshot.task, status, snapshot.now):
        return outcomes.record_timeout(snapshot, status, claim)
    return None


def _should_drain_chunks(snapshot: Snapshot, claim: Claim) -> bool:
    """After an edit or a pause the claim is released, so the remaining items run with the new settings."""
    if claim.revision != snapshot.revision or snapshot.task_type is None:
        return True
    return pause_cause(snapshot.task_type.queue, snapshot.settings) is not None


def _send_next_chunk(snapshot: Snapshot, status: TaskStatus, state: RunningChunks) -> Decision:
    """Queues the next chunk, or sends it if the queue has assigned a worker."""
    # These are the stored items, because a worker keeps a chunk's report until the stored status has it.
    items, claim, policy = snapshot.task.status.items, attempts.current_claim(status), snapshot.policy
    assert items
    assert policy
    assert snapshot.task_type
    available = chunks.unassigned_ranges(items, state.chunks)
    if len(items.todo) > _MAX_ITEM_RANGES and any(span.attempts for span in items.todo):
        # Only retries are sent, because new items that fail would add even more ranges.
        available = [span for span in available if span.attempts]
    now_ms = snapshot.now.timestamp() * 1000
    span = next((span for span in available if span.not_before <= now_ms), None)
    if span is None or sum(chunk.final_state is not None for chunk in state.chunks) >= _MAX_UNRECORDED_CHUNKS:
        next_retry_ms = min((span.not_before for span in available), default=0)
        next_retry_at = datetime.fromtimestamp(next_retry_ms / 1000, UTC)
        return Decision(status).requeue_by(next_retry_at, after=snapshot.now)

    # Each chunk joins the back of the queue, so that other Tasks can run between chunks.
    due = state.sent_at or items.checkpoint_at or claim.started_at
    entry = QueueEntry(claim.task_type, claim.cost, policy.priority, due, runner=RunnerName.POOL)
    assignment, workers = snapshot.assignment, claim.workers or ()
    if not (assignment and assignment.worker and assignment.is_valid_for(entry)):
        return Decision(status, entry=entry)
    if claim.on_worker_loss is not OnWorkerLoss.RESTART and assignment.worker not in workers:
        # The worker is stored first, so that a new owner of the queue notices if it is lost.
        status = attempts.update_claim(status, copy_with(claim, workers=(*workers, assignment.worker)))
    size = 1 if snapshot.task_type.source.spec.rate_limit else chunks.next_chunk_size(items, state.chunks)
    chunk = ItemRange(span.start, min(span.end, span.start + size), span.attempts)
    return Decision(status, Action.SEND_CHUNK, entry=entry, chunk=chunk)
