"""A claimed `forEach`: hand out its items in chunks, checkpoint what comes back, and see it to its end."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from treadle.api.fields import OnWorkerLoss, RunnerName
from treadle.api.flow_status import Items, Span
from treadle.api.task_status import Cause, Claim, Phase, Progress, TaskStatus
from treadle.core import chunks, endings, windows
from treadle.core.decision import Decision, Effect, Situation
from treadle.core.endings import Ending
from treadle.core.policy import pause_of
from treadle.core.queues import Ticket
from treadle.core.runs import at_work, showing, with_progress
from treadle.core.sightings import Chunked, Lost, Unstartable

CHECKPOINT_INTERVAL = timedelta(seconds=1)
# These two bound the status and the operator's memory, whatever the number of items.
_MOST_CHUNKS_HELD = 256
_MOST_SPANS = 1000


def follow(at: Situation, status: TaskStatus, claim: Claim, seen: Chunked) -> Decision | Ending:
    stored = status.items
    assert stored
    seen = replace(
        seen, chunks=tuple(chunk for chunk in seen.chunks if not chunks.is_recorded(stored, chunk))
    )
    running = [chunk for chunk in seen.chunks if chunk.ending is None]
    news = [chunk for chunk in seen.chunks if chunk.ending]
    checkpoint_at = (stored.checkpoint_at or at.now) + CHECKPOINT_INTERVAL
    troubled = any(chunk.setback or isinstance(chunk.ending, Lost) for chunk in news)
    # Folding is the costly part, and only these cases act on it.
    latest = (
        _with_news(at, status, claim, seen)
        if news and (troubled or not running or at.now >= checkpoint_at)
        else status
    )

    ending = _ending(at, latest, claim, seen)
    if (ending or _is_draining(at, claim)) and seen.all_heard and not running:
        return ending or endings.released(latest)
    if latest.items != stored and at.now >= checkpoint_at:
        status, news = _checkpoint(at, latest, claim, seen), []
    if claim.epoch != at.owner.epoch:
        status = status.but(claim=(status.claim or claim).but(owner=at.owner.name, epoch=at.owner.epoch))
    status = showing(status, Phase.RUNNING, at.pool_problem or at_work(status, claim))

    if ending and not all(chunk.halted for chunk in running):
        step = Decision(status, Effect.HALT)
    elif ending or _is_draining(at, claim) or not seen.all_heard:
        step = Decision(status)
    else:
        step = _hand_out(at, status, seen)
    return step.waking_by(checkpoint_at if news else None, after=at.now)


def _with_news(at: Situation, status: TaskStatus, claim: Claim, seen: Chunked) -> TaskStatus:
    assert status.items
    backoff = policy.backoff if (policy := at.policy) else at.settings.defaults.backoff
    items = chunks.folded(status.items, seen.chunks, claim, backoff, at.now)
    progress = Progress(done=items.succeeded + items.failed, total=items.total)
    return with_progress(status.but(items=items), progress, at.now)


def _checkpoint(at: Situation, status: TaskStatus, claim: Claim, seen: Chunked) -> TaskStatus:
    assert status.items
    busy = {chunk.worker for chunk in seen.chunks if chunk.ending is None}
    if claim.workers and seen.all_heard:
        claim = claim.but(workers=tuple(worker for worker in claim.workers if worker in busy) or None)
    return status.but(items=status.items.but(checkpoint_at=at.now), claim=claim)


def _ending(at: Situation, status: TaskStatus, claim: Claim, seen: Chunked) -> Ending | None:
    """How it is to end, once no chunk is running."""
    items, spec = status.items, at.task.spec
    assert items
    assert status.inputs
    if items.failed > (status.inputs.max_failed or 0):
        return endings.items_failed(at, status, claim, _too_many_failed(items, status.inputs.max_failed or 0))
    if not items.todo:
        return endings.items_done(at, status, claim)
    allowed = at.settings.max_lost_workers if claim.on_worker_loss is OnWorkerLoss.RESTART else 1
    if len(items.lost_workers) >= allowed:
        how = f"{items.lost_workers[-1]} went away with items that it had not reported"
        forgotten = status.but(items=items.but(lost_workers=()), lost_workers=len(items.lost_workers) - 1)
        return endings.lost(at, forgotten, claim, how)
    for chunk in seen.chunks:
        if isinstance(chunk.ending, Unstartable):
            return endings.not_started(at, status, claim, chunk.ending.cause, refused=False)
    if spec.cancel or spec.suspend:
        return endings.released(status)
    return endings.timed_out(at, status, claim) if windows.is_out_of_time(at.task, status, at.now) else None


def _too_many_failed(items: Items, allowed: int) -> Cause:
    first = items.failures[0]
    message = (
        f"{items.failed} of {items.total} items failed, and forEach.maxFailed is {allowed}. "
        f"Item {first.index}: {first.error}"
    )
    return Cause(reason="ItemsFailed", message=message)


def _is_draining(at: Situation, claim: Claim) -> bool:
    """After an edit or a pause the claim is given up, so that what is left is admitted on the new terms."""
    return (
        claim.revision != at.revision or not at.task_type or bool(pause_of(at.task_type.queue, at.settings))
    )


def _hand_out(at: Situation, status: TaskStatus, seen: Chunked) -> Decision:
    # From the stored status, which is what says that a chunk may be forgotten.
    items, claim, policy = at.task.status.items, status.claim, at.policy
    assert items
    assert claim
    assert policy
    assert at.task_type
    free = chunks.free_spans(items, seen.chunks)
    if len(items.todo) > _MOST_SPANS and any(span.attempts for span in items.todo):
        free = [span for span in free if span.attempts]
    now = at.now.timestamp() * 1000
    span = next((span for span in free if span.not_before <= now), None)
    if span is None or len(seen.chunks) >= _MOST_CHUNKS_HELD + sum(
        chunk.ending is None for chunk in seen.chunks
    ):
        soonest = min((span.not_before for span in free), default=0)
        return Decision(status).waking_by(datetime.fromtimestamp(soonest / 1000, UTC), after=at.now)

    # Each chunk joins the line anew, so that other Tasks get their turns between.
    due = seen.sent_at or items.checkpoint_at or claim.started_at
    ticket = Ticket(claim.task_type, claim.cost, policy.priority, due, runner=RunnerName.POOL)
    grant = at.grant
    if not (grant and grant.worker and grant.covers(ticket)):
        return Decision(status, ticket=ticket)
    if claim.on_worker_loss is not OnWorkerLoss.RESTART and grant.worker not in (claim.workers or ()):
        status = status.but(claim=claim.but(workers=(*(claim.workers or ()), grant.worker)))
    size = 1 if at.task_type.source.spec.rate_limit else chunks.next_size(items, seen.chunks)
    chunk = Span(span.start, min(span.end, span.start + size), span.attempts)
    return Decision(status, Effect.SEND, ticket=ticket, chunk=chunk)
