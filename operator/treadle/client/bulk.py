"""One call for many Tasks: a few at a time, and as a batch that is made whole or taken back."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from treadle.api.task import Task
from treadle.client.drafts import Draft
from treadle.client.errors import BatchError, BulkError, TaskError, UnavailableError
from treadle.client.records import Records
from treadle.kube.backoff import cancel_all

T = TypeVar("T")

# More would only wait in the API server's own queue.
AT_ONCE = 8


@dataclass(slots=True)
class _Tally(Generic[T]):
    """Filled as the calls go, so that it is of use when they are interrupted."""

    begun: list[str] = field(default_factory=list)
    done: dict[str, T] = field(default_factory=dict)
    failures: dict[str, TaskError] = field(default_factory=dict)

    async def gather(
        self, names: Iterable[str], call: Callable[[str], Awaitable[T]], stop_at: type[TaskError]
    ) -> None:
        """After a failure of the kind `stop_at`, no more calls are begun."""
        queue, stopped = iter(names), False

        async def work() -> None:
            nonlocal stopped
            while not stopped and (name := next(queue, None)) is not None:
                self.begun.append(name)
                try:
                    self.done[name] = await call(name)
                except TaskError as error:
                    self.failures[name] = error
                    stopped = stopped or isinstance(error, stop_at)

        workers = [asyncio.create_task(work()) for _ in range(AT_ONCE)]
        try:
            await asyncio.gather(*workers)
        finally:
            await cancel_all(workers)


async def for_all(names: list[str], call: Callable[[str], Awaitable[Task | None]]) -> list[Task]:
    """One failure does not stop the others, unless it is the API server's: each would wait that out."""
    counters: _Tally[Task | None] = _Tally()
    await counters.gather(names, call, stop_at=UnavailableError)
    done = [task for name in names if (task := counters.done.get(name))]
    if not counters.failures:
        return done
    untried = UnavailableError("Not tried, because the API server kept failing.")
    failures = {name: counters.failures.get(name, untried) for name in names if name not in counters.done}
    raise BulkError(failures, done)


async def create_batch(records: Records, members: Mapping[str, Draft], token: str) -> list[Task]:
    counters: _Tally[Task] = _Tally()
    try:
        await counters.gather(members, lambda name: records.create(members[name], token), stop_at=TaskError)
    except asyncio.CancelledError:
        await _settle(records, len(members), counters, token)
        raise
    if counters.failures and (error := await _settle(records, len(members), counters, token)):
        raise error
    return [counters.done[name] for name in members]


async def _settle(records: Records, size: int, counters: _Tally[Task], token: str) -> BatchError | None:
    """Takes back a batch that is not whole. A create that seemed to fail may have been made."""
    doubtful = [name for name in counters.begun if name not in counters.done]
    checks: _Tally[Task | None] = _Tally()
    await checks.gather(doubtful, lambda name: records.made_by(name, token), stop_at=UnavailableError)
    counters.done |= {name: task for name, task in checks.done.items() if task}
    if len(counters.done) == size:
        return None
    refused = {name for name, error in counters.failures.items() if not isinstance(error, UnavailableError)}
    unknown = [name for name in doubtful if name not in checks.done and name not in refused]
    if len(counters.done) + len(unknown) == size:
        # Its members may be at work, and removing them would leave it half done.
        return BatchError(counters.failures, [*counters.done, *unknown], maybe_whole=True)
    removals: _Tally[None] = _Tally()
    await removals.gather(
        counters.done, lambda name: records.delete(counters.done[name]), stop_at=UnavailableError
    )
    left = [name for name in counters.done if name not in removals.done]
    return BatchError(counters.failures, [*left, *unknown], maybe_whole=False)
