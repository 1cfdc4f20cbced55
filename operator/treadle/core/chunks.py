"""What workers say of the chunks of a `forEach`, folded into its status. Folding twice changes nothing."""

from bisect import insort
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from treadle.api.fields import OnWorkerLoss
from treadle.api.flow_status import ItemFailure, Items, Span
from treadle.api.limits import clip
from treadle.api.settings import DefaultBackoff
from treadle.api.task_status import Cause, Claim
from treadle.core import retries, spans
from treadle.core.sightings import Chunk, Exited, Lost, Overran, Setback, State, Unstartable
from treadle.core.verdicts import Success, judge

_FAILURES_KEPT = 10
_AIM_SECONDS = 0.5
_MOST_GROWTH = 8
_LARGEST = 20_000
_TIMED_OUT = Setback(Cause(reason="Timeout", message="It was stopped at its timeout."))


def reported(chunk: Chunk, ending: State, done: int, seconds: float) -> Chunk:
    """`done` items succeeded, and `ending` is how the one after them ended."""
    verdict = (
        judge(ending) if isinstance(ending, Exited) else _TIMED_OUT if isinstance(ending, Overran) else None
    )
    return replace(
        chunk,
        ending=ending,
        succeeded=done + isinstance(verdict, Success),
        setback=verdict if isinstance(verdict, Setback) else None,
        seconds=seconds,
    )


def folded(
    items: Items, chunks: Sequence[Chunk], claim: Claim, backoff: DefaultBackoff, now: datetime
) -> Items:
    todo, failures, succeeded, failed = list(items.todo), list(items.failures), items.succeeded, items.failed
    for chunk in chunks:
        start, attempts = chunk.span.start, chunk.span.attempts
        index = start + chunk.succeeded
        succeeded += spans.take_out(todo, start, index, attempts)
        if chunk.setback and spans.take_out(todo, index, index + 1, attempts):
            if chunk.setback.retry is False or attempts + 1 >= claim.max_attempts:
                failed += 1
                failures.append(ItemFailure(index=index, error=clip(chunk.setback.cause.message, 256)))
            else:
                insort(
                    todo,
                    Span(index, index + 1, attempts + 1, _retry_time(chunk.setback, chunk, backoff, now)),
                )
    lost = {chunk.worker for chunk in chunks if isinstance(chunk.ending, Lost)}
    # Progress renews the allowance of lost workers. Under any other policy there is none to renew.
    if succeeded == items.succeeded or claim.on_worker_loss is not OnWorkerLoss.RESTART:
        lost.update(items.lost_workers)
    return items.but(
        succeeded=succeeded,
        failed=failed,
        failures=tuple(failures[:_FAILURES_KEPT]),
        todo=tuple(spans.joined(todo)),
        chunk_size=next_size(items, chunks),
        lost_workers=tuple(sorted(lost)),
    )


def is_recorded(items: Items, chunk: Chunk) -> bool:
    """Whether the stored status has all that the chunk has to say, so that its worker may forget it."""
    if chunk.ending is None or isinstance(chunk.ending, Unstartable):
        return False
    if isinstance(chunk.ending, Lost) and chunk.worker not in items.lost_workers:
        return False
    covered = spans.overlapping(items.todo, chunk.span.start, chunk.reported_until)
    return all(items.todo[place].attempts != chunk.span.attempts for place in covered)


def free_spans(items: Items, chunks: Sequence[Chunk]) -> list[Span]:
    """The unfinished items that no worker has, or has finished since the last checkpoint."""
    free = list(items.todo)
    for chunk in chunks:
        unknown = chunk.ending is None or isinstance(chunk.ending, Lost)
        spans.take_out(free, chunk.span.start, chunk.span.end if unknown else chunk.reported_until)
    return free


def next_size(items: Items, chunks: Sequence[Chunk]) -> int:
    """Starts at one, so that slow items are spread over all workers, and grows for quick ones."""
    last = max(
        (chunk for chunk in chunks if chunk.succeeded), key=lambda chunk: chunk.span.start, default=None
    )
    if last is None:
        return items.chunk_size
    in_time = last.succeeded * _AIM_SECONDS / max(last.seconds, 1e-6)
    return max(1, int(min(in_time, max(last.succeeded, items.chunk_size) * _MOST_GROWTH, _LARGEST)))


def _retry_time(setback: Setback, chunk: Chunk, backoff: DefaultBackoff, now: datetime) -> int:
    delay = retries.delay(backoff, chunk.span.attempts + 1, str(chunk.span.start))
    return int((setback.retry if isinstance(setback.retry, datetime) else now + delay).timestamp() * 1000) + 1
