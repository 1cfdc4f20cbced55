"""A claimed `forEach`: hand out its items in chunks, checkpoint what comes back, and see it to its end."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.fields import OnWorkerLoss, RunnerName
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause, Claim, Phase, Progress, TaskStatus
from treadle.api.workflow_status import ItemProgress, ItemRange
from treadle.core.attempts.states import FailedToStart, RunningChunks, WorkerLost
from treadle.core.items import chunks
from treadle.core.queues.dispatch import QueueEntry
from treadle.core.schedules import windows
from treadle.core.status.runs import record_progress, running_cause, set_phase
from treadle.core.task import outcomes
from treadle.core.task.decision import Action, Decision, Snapshot
from treadle.core.task.outcomes import AttemptOutcome
from treadle.core.task_types.policy import pause_cause

CHECKPOINT_INTERVAL = timedelta(seconds=1)
# These two bound the status and the operator's memory, whatever the number of items.
_MOST_CHUNKS_HELD = 256
_MOST_SPANS = 1000


def reconcile_items(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, seen: RunningChunks
) -> Decision | AttemptOutcome:
    stored = status.items
    assert stored
    seen = replace(
        seen, chunks=tuple(chunk for chunk in seen.chunks if not chunks.is_recorded(stored, chunk))
    )
    running = [chunk for chunk in seen.chunks if chunk.final_state is None]
    news = [chunk for chunk in seen.chunks if chunk.final_state]
    checkpoint_at = (stored.checkpoint_at or snapshot.now) + CHECKPOINT_INTERVAL
    troubled = any(chunk.failure or isinstance(chunk.final_state, WorkerLost) for chunk in news)
    # Folding is the costly part, and only these cases act on it.
    latest = (
        _with_news(snapshot, status, claim, seen)
        if news and (troubled or not running or snapshot.now >= checkpoint_at)
        else status
    )

    ending = _ending(snapshot, latest, claim, seen)
    if (ending or _is_draining(snapshot, claim)) and seen.all_workers_reported and not running:
        return ending or outcomes.release_claim(latest)
    if latest.items != stored and snapshot.now >= checkpoint_at:
        status, news = _checkpoint(snapshot, latest, claim, seen), []
    if claim.epoch != snapshot.owner.epoch:
        status = copy_with(
            status,
            claim=copy_with((status.claim or claim), owner=snapshot.owner.name, epoch=snapshot.owner.epoch),
        )
    status = set_phase(status, Phase.RUNNING, snapshot.pool_problem or running_cause(status, claim))

    if ending and not all(chunk.halted for chunk in running):
        step = Decision(status, Action.STOP_CHUNKS)
    elif ending or _is_draining(snapshot, claim) or not seen.all_workers_reported:
        step = Decision(status)
    else:
        step = _hand_out(snapshot, status, seen)
    return step.requeue_by(checkpoint_at if news else None, after=snapshot.now)


def _with_news(snapshot: Snapshot, status: TaskStatus, claim: Claim, seen: RunningChunks) -> TaskStatus:
    assert status.items
    backoff = policy.backoff if (policy := snapshot.policy) else snapshot.settings.defaults.backoff
    items = chunks.apply_chunk_reports(status.items, seen.chunks, claim, backoff, snapshot.now)
    progress = Progress(done=items.succeeded + items.failed, total=items.total)
    return record_progress(copy_with(status, items=items), progress, snapshot.now)


def _checkpoint(snapshot: Snapshot, status: TaskStatus, claim: Claim, seen: RunningChunks) -> TaskStatus:
    assert status.items
    busy = {chunk.worker for chunk in seen.chunks if chunk.final_state is None}
    if claim.workers and seen.all_workers_reported:
        claim = copy_with(claim, workers=tuple(worker for worker in claim.workers if worker in busy) or None)
    return copy_with(status, items=copy_with(status.items, checkpoint_at=snapshot.now), claim=claim)


def _ending(
    snapshot: Snapshot, status: TaskStatus, claim: Claim, seen: RunningChunks
) -> AttemptOutcome | None:
    """How it is to end, once no chunk is running."""
    items, spec = status.items, snapshot.task.spec
    assert items
    assert status.inputs
    if items.failed > (status.inputs.max_failed or 0):
        return outcomes.record_items_failed(
            snapshot, status, claim, _too_many_failed(items, status.inputs.max_failed or 0)
        )
    if not items.todo:
        return outcomes.record_items_done(snapshot, status, claim)
    allowed = snapshot.settings.max_lost_workers if claim.on_worker_loss is OnWorkerLoss.RESTART else 1
    if len(items.lost_workers) >= allowed:
        how = f"{items.lost_workers[-1]} went away with items that it had not reported"
        forgotten = copy_with(
            status, items=copy_with(items, lost_workers=()), lost_workers=len(items.lost_workers) - 1
        )
        return outcomes.record_worker_loss(snapshot, forgotten, claim, how)
    for chunk in seen.chunks:
        if isinstance(chunk.final_state, FailedToStart):
            return outcomes.record_start_failure(
                snapshot, status, claim, chunk.final_state.cause, refused=False
            )
    if spec.cancel or spec.suspend:
        return outcomes.release_claim(status)
    return (
        outcomes.record_timeout(snapshot, status, claim)
        if windows.is_out_of_time(snapshot.task, status, snapshot.now)
        else None
    )


def _too_many_failed(items: ItemProgress, allowed: int) -> Cause:
    first = items.failures[0]
    message = (
        f"{items.failed} of {items.total} items failed, and forEach.maxFailed is {allowed}. "
        f"Item {first.index}: {first.error}"
    )
    return Cause(reason=Reason.ITEMS_FAILED, message=message)


def _is_draining(snapshot: Snapshot, claim: Claim) -> bool:
    """After an edit or a pause the claim is given up, so that what is left is admitted on the new terms."""
    return (
        claim.revision != snapshot.revision
        or not snapshot.task_type
        or bool(pause_cause(snapshot.task_type.queue, snapshot.settings))
    )


def _hand_out(snapshot: Snapshot, status: TaskStatus, seen: RunningChunks) -> Decision:
    # From the stored status, which is what says that a chunk may be forgotten.
    items, claim, policy = snapshot.task.status.items, status.claim, snapshot.policy
    assert items
    assert claim
    assert policy
    assert snapshot.task_type
    free = chunks.unassigned_ranges(items, seen.chunks)
    if len(items.todo) > _MOST_SPANS and any(span.attempts for span in items.todo):
        free = [span for span in free if span.attempts]
    now = snapshot.now.timestamp() * 1000
    span = next((span for span in free if span.not_before <= now), None)
    if span is None or len(seen.chunks) >= _MOST_CHUNKS_HELD + sum(
        chunk.final_state is None for chunk in seen.chunks
    ):
        soonest = min((span.not_before for span in free), default=0)
        return Decision(status).requeue_by(datetime.fromtimestamp(soonest / 1000, UTC), after=snapshot.now)

    # Each chunk joins the line anew, so that other Tasks get their turns between.
    due = seen.sent_at or items.checkpoint_at or claim.started_at
    entry = QueueEntry(claim.task_type, claim.cost, policy.priority, due, runner=RunnerName.POOL)
    assignment = snapshot.assignment
    if not (assignment and assignment.worker and assignment.covers(entry)):
        return Decision(status, entry=entry)
    if claim.on_worker_loss is not OnWorkerLoss.RESTART and assignment.worker not in (claim.workers or ()):
        status = copy_with(
            status, claim=copy_with(claim, workers=(*(claim.workers or ()), assignment.worker))
        )
    size = 1 if snapshot.task_type.source.spec.rate_limit else chunks.next_chunk_size(items, seen.chunks)
    chunk = ItemRange(span.start, min(span.end, span.start + size), span.attempts)
    return Decision(status, Action.SEND_CHUNK, entry=entry, chunk=chunk)
