"""What a runner can say about a claimed attempt. These are all that the lifecycle knows of runners."""

from dataclasses import dataclass
from datetime import datetime

from treadle.api.task_status import Cause, Progress
from treadle.api.workflow_status import ItemRange


@dataclass(frozen=True, slots=True)
class AttemptFailure:
    """How work failed, and whether or when to try it again."""

    cause: Cause
    retry: bool | datetime = True
    out_of_memory: bool = False
    result: object = None


@dataclass(frozen=True, slots=True)
class NotCreated:
    """Nothing has been made for the attempt."""


@dataclass(frozen=True, slots=True)
class Starting:
    problem: Cause | None = None
    maybe_running: bool = False
    """A node has the pod and has said nothing of it, so the work may have begun unseen."""


@dataclass(frozen=True, slots=True)
class Running:
    since: datetime
    cut_off: bool = False
    """Its node does not answer, so this is only the last that was heard."""


@dataclass(frozen=True, slots=True)
class RunningOnWorker:
    """A worker has the attempt, and keeps its time."""


@dataclass(frozen=True, slots=True)
class RunningExternally:
    """An external worker owns the attempt until the claim's deadline."""


@dataclass(frozen=True, slots=True)
class NeverStarted:
    """The attempt certainly never began, and never will."""


@dataclass(frozen=True, slots=True)
class NeedsInspection:
    """The attempt seems to be over, and the runner must look closer to say how."""

    problem: Cause | None = None


@dataclass(frozen=True, slots=True)
class Exited:
    code: int | None
    """None where no process ended."""
    output: bytes | Cause = b""
    """What the work wrote to its result file, or why that cannot be had."""
    out_of_memory: bool = False
    detail: str = ""


@dataclass(frozen=True, slots=True)
class DeadlineExceeded:
    """The runner itself stopped the work for running too long."""


@dataclass(frozen=True, slots=True)
class WorkerLost:
    """The pod or its node went away."""

    how: str


@dataclass(frozen=True, slots=True)
class FailedToStart:
    """The work has not started, and this attempt never will."""

    cause: Cause
    refused: bool = False


@dataclass(frozen=True, slots=True)
class Chunk:
    """Items that one worker does in order, until it has done them all, one fails, or its time is up."""

    worker: str
    span: ItemRange
    halted: bool = False
    final_state: "AttemptState | None" = None
    succeeded: int = 0
    failure: AttemptFailure | None = None
    """Of the item after those that succeeded."""
    seconds: float = 0

    @property
    def reported_until(self) -> int:
        return self.span.start + self.succeeded + (self.failure is not None)


@dataclass(frozen=True, slots=True)
class RunningChunks:
    """The chunks of a `forEach` that are running, or have ended and are not yet acknowledged."""

    chunks: tuple[Chunk, ...] = ()
    all_workers_reported: bool = True
    """No worker that an earlier owner left is still to say what it has."""
    sent_at: datetime | None = None
    """When the latest was handed out."""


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
    state: AttemptState = NotCreated()
    job: str | None = None
    confirmed_at: datetime | None = None
    """When the runner last asked the API server directly, as opposed to trusting its watches."""
    progress: Progress | None = None
