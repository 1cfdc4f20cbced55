"""The states that a runner can report for a claimed attempt.

These types are the only thing that `core.task` knows about runners. A runner translates its Jobs, pods or
workers into one `AttemptState`, and `task.running` decides what to do about it.
"""

from dataclasses import dataclass
from datetime import datetime

from treadle.api.task_status import Cause, Progress
from treadle.api.workflow_status import ItemRange


@dataclass(frozen=True, slots=True)
class AttemptFailure:
    """Describes why the work failed, and whether it may be retried."""

    cause: Cause
    retry: bool | datetime = True
    """True to retry after the backoff, False never to retry, or the time at which to retry."""
    out_of_memory: bool = False
    result: object = None


@dataclass(frozen=True, slots=True)
class NotCreated:
    """The runner has created nothing for the attempt."""


@dataclass(frozen=True, slots=True)
class Starting:
    """The attempt's Job exists, but its container has not started."""

    problem: Cause | None = None
    """Why the pod cannot start, if that is known."""
    maybe_running: bool = False
    """The pod is bound to a node that has not reported on it, so the work may have started."""


@dataclass(frozen=True, slots=True)
class Running:
    """The container of the attempt's Job is running."""

    since: datetime
    node_unreachable: bool = False
    """The node is not responding, so this is only the last known state."""


@dataclass(frozen=True, slots=True)
class RunningOnWorker:
    """A pool's worker is running the attempt, and enforces its timeout."""


@dataclass(frozen=True, slots=True)
class RunningExternally:
    """An external worker owns the attempt until the claim's deadline."""


@dataclass(frozen=True, slots=True)
class NeverStarted:
    """The work is known not to have started, and this attempt will never start it."""


@dataclass(frozen=True, slots=True)
class NeedsInspection:
    """The attempt seems to have ended, and the runner must read from the API server to find out how."""

    problem: Cause | None = None


@dataclass(frozen=True, slots=True)
class Exited:
    """The work ended by itself, successfully or not."""

    code: int | None
    """The exit code, or None if no process ended."""
    output: bytes | Cause = b""
    """The content of the result file, or why it could not be read."""
    out_of_memory: bool = False
    detail: str = ""


@dataclass(frozen=True, slots=True)
class DeadlineExceeded:
    """The runner itself stopped the work for running too long."""


@dataclass(frozen=True, slots=True)
class WorkerLost:
    """The attempt's pod, worker or node disappeared."""

    detail: str
    """A clause that completes the message "The worker was lost: ..."."""


@dataclass(frozen=True, slots=True)
class FailedToStart:
    """An error kept the work from starting, and this attempt will not be tried again."""

    cause: Cause
    refused: bool = False
    """The API server rejected the attempt's Job."""


@dataclass(frozen=True, slots=True)
class Chunk:
    """A range of items that one worker runs in order, until all are done, one fails or time runs out."""

    worker: str
    item_range: ItemRange
    stop_requested: bool = False
    """The worker has been asked to stop the chunk."""
    final_state: "AttemptState | None" = None
    """How the chunk ended, or None while it is running."""
    succeeded: int = 0
    """The number of items that succeeded, counted from the start of the range."""
    failure: AttemptFailure | None = None
    """The failure of the item after those that succeeded."""
    seconds: float = 0

    @property
    def reported_until(self) -> int:
        """The index of the first item for which the worker reported no outcome."""
        return self.item_range.start + self.succeeded + (self.failure is not None)


@dataclass(frozen=True, slots=True)
class RunningChunks:
    """The chunks of a `forEach` that are running, or that have ended and are not yet acknowledged."""

    chunks: tuple[Chunk, ...] = ()
    all_workers_reported: bool = True
    """Every worker that an earlier owner of the queue left behind has reported its chunks."""
    sent_at: datetime | None = None
    """When the most recent chunk was sent."""


AttemptState = (
    NotCreated
    | RunningChunks
    | Starting
    | Running
    | RunningOnWorker
    | RunningExternally
    | NeverStarted
    | NeedsInspection
    | Exited
    | DeadlineExceeded
    | WorkerLost
    | FailedToStart
)


@dataclass(frozen=True, slots=True)
class AttemptObservation:
    """Everything that a runner currently knows about an attempt."""

    state: AttemptState = NotCreated()
    job: str | None = None
    """The name of the attempt's Job, if it has one."""
    inspected_at: datetime | None = None
    """When the runner last read the state from the API server instead of from its watches."""
    progress: Progress | None = None
