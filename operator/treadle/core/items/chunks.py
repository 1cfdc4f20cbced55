"""What workers say of the chunks of a `forEach`, folded into its status. Folding twice changes nothing."""

from bisect import insort
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from treadle.api.base import copy_with
from treadle.api.fields import OnWorkerLoss
from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.settings import BackoffSettings
from treadle.api.task_status import Cause, Claim
from treadle.api.workflow_status import ItemFailure, ItemProgress, ItemRange
from treadle.core.attempts import retries
from treadle.core.attempts.results import AttemptSuccess, interpret_exit
from treadle.core.attempts.states import (
    AttemptFailure,
    AttemptState,
    Chunk,
    DeadlineExceeded,
    Exited,
    FailedToStart,
    WorkerLost,
)
from treadle.core.items import ranges

_FAILURES_KEPT = 10
_AIM_SECONDS = 0.5
_MOST_GROWTH = 8
_LARGEST = 20_000
_TIMED_OUT = AttemptFailure(Cause(reason=Reason.TIMEOUT, message="It was stopped at its timeout."))


def with_worker_report(chunk: Chunk, ending: AttemptState, done: int, seconds: float) -> Chunk:
    """`done` items succeeded, and `ending` is how the one after them ended."""
    verdict = (
        interpret_exit(ending)
        if isinstance(ending, Exited)
        else _TIMED_OUT
        if isinstance(ending, DeadlineExceeded)
        else None
    )
    return replace(
        chunk,
        final_state=ending,
        succeeded=done + isinstance(verdict, AttemptSuccess),
        failure=verdict if isinstance(verdict, AttemptFailure) else None,
        seconds=seconds,
    )


def apply_chunk_reports(
    items: ItemProgress, chunks: Sequence[Chunk], claim: Claim, backoff: BackoffSettings, now: datetime
) -> ItemProgress:
    todo, failures, succeeded, failed = list(items.todo), list(items.failures), items.succeeded, items.failed
    for chunk in chunks:
        start, attempts = chunk.span.start, chunk.span.attempts
        index = start + chunk.succeeded
        succeeded += ranges.remove_range(todo, start, index, attempts)
        if chunk.failure and ranges.remove_range(todo, index, index + 1, attempts):
            if chunk.failure.retry is False or attempts + 1 >= claim.max_attempts:
                failed += 1
                failures.append(ItemFailure(index=index, error=truncate(chunk.failure.cause.message, 256)))
            else:
                insort(
                    todo,
                    ItemRange(
                        index, index + 1, attempts + 1, _retry_time(chunk.failure, chunk, backoff, now)
                    ),
                )
    lost = {chunk.worker for chunk in chunks if isinstance(chunk.final_state, WorkerLost)}
    # Progress renews the allowance of lost workers. Under any other policy there is none to renew.
    if succeeded == items.succeeded or claim.on_worker_loss is not OnWorkerLoss.RESTART:
        lost.update(items.lost_workers)
    return copy_with(
        items,
        succeeded=succeeded,
        failed=failed,
        failures=tuple(failures[:_FAILURES_KEPT]),
        todo=tuple(ranges.merge_adjacent(todo)),
        chunk_size=next_chunk_size(items, chunks),
        lost_workers=tuple(sorted(lost)),
    )


def is_recorded(items: ItemProgress, chunk: Chunk) -> bool:
    """Whether the stored status has all that the chunk has to say, so that its worker may forget it."""
    if chunk.final_state is None or isinstance(chunk.final_state, FailedToStart):
        return False
    if isinstance(chunk.final_state, WorkerLost) and chunk.worker not in items.lost_workers:
        return False
    covered = ranges.overlapping_indexes(items.todo, chunk.span.start, chunk.reported_until)
    return all(items.todo[place].attempts != chunk.span.attempts for place in covered)


def unassigned_ranges(items: ItemProgress, chunks: Sequence[Chunk]) -> list[ItemRange]:
    """The unfinished items that no worker has, or has finished since the last checkpoint."""
    free = list(items.todo)
    for chunk in chunks:
        unknown = chunk.final_state is None or isinstance(chunk.final_state, WorkerLost)
        ranges.remove_range(free, chunk.span.start, chunk.span.end if unknown else chunk.reported_until)
    return free


def next_chunk_size(items: ItemProgress, chunks: Sequence[Chunk]) -> int:
    """Starts at one, so that slow items are spread over all workers, and grows for quick ones."""
    last = max(
        (chunk for chunk in chunks if chunk.succeeded), key=lambda chunk: chunk.span.start, default=None
    )
    if last is None:
        return items.chunk_size
    in_time = last.succeeded * _AIM_SECONDS / max(last.seconds, 1e-6)
    return max(1, int(min(in_time, max(last.succeeded, items.chunk_size) * _MOST_GROWTH, _LARGEST)))


def _retry_time(failure: AttemptFailure, chunk: Chunk, backoff: BackoffSettings, now: datetime) -> int:
    delay = retries.backoff_delay(backoff, chunk.span.attempts + 1, str(chunk.span.start))
    return int((failure.retry if isinstance(failure.retry, datetime) else now + delay).timestamp() * 1000) + 1
