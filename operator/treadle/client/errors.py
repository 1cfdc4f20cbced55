"""The exceptions that `Client` and `AsyncClient` raise."""

from collections.abc import Mapping, Sequence

from treadle.api.task import Task

_MAX_ENTRIES_IN_MESSAGE = 3


class TaskError(Exception):
    """The base class of the errors that a call to `Client` or `AsyncClient` raises."""


class TaskNotFoundError(TaskError):
    """The Task does not exist, is outside the client's scope, or was deleted during a wait."""


class TaskExistsError(TaskError):
    """Another Task in the namespace already has this name."""


class TaskStartedError(TaskError):
    """The Task has started, and the change is allowed only before it starts."""


class TaskRunningError(TaskStartedError):
    """The Task is running, or is partway through its stages or items."""


class TaskCancelledError(TaskError):
    """The Task was cancelled, so it cannot be run again, reset or replaced."""


class InvalidError(TaskError, ValueError):
    """The client or the API server rejected an argument. The message names the field."""


class ForbiddenError(TaskError):
    """The API server rejected the credentials, or they lack a permission."""


class UnavailableError(TaskError):
    """The API server kept failing until `retry_for` ran out. A write may still have taken effect."""


class WaitTimeoutError(TaskError, TimeoutError):
    """`wait` or `wait_all` reached its timeout. The Tasks themselves are not affected."""

    def __init__(self, seconds: float, pending: Mapping[str, Task | None]) -> None:
        states = [_describe_awaited_task(name, task) for name, task in pending.items()]
        super().__init__(f"Gave up waiting after {seconds:g} s. {_join_first_few(states)}")
        self.pending = dict(pending)
        """The last known state of each Task that was still awaited, by name. None if it was never read."""


class BulkError(TaskError):
    """A `bulk_*` call failed for at least one Task. The changes to the other Tasks are kept."""

    def __init__(self, failures: Mapping[str, TaskError], done: Sequence[Task]) -> None:
        total = len(failures) + len(done)
        super().__init__(f"{len(failures)} of {total} failed. {_summarize_failures(failures)}")
        self.failures = dict(failures)
        """The error for each Task that failed, by name."""
        self.done = list(done)
        """The Tasks for which the call succeeded."""


class BatchError(TaskError):
    """`insert` could not create every Task of a batch, or could not confirm that it had."""

    def __init__(self, failures: Mapping[str, TaskError], left: Sequence[str], *, maybe_whole: bool) -> None:
        if maybe_whole:
            outcome = "It is not known whether every Task was created. Either all will start, or none will."
        elif left:
            outcome = f"The batch will not start. Remove these Tasks if they exist: {_join_first_few(left)}"
        else:
            outcome = "The batch could not be created, and nothing is left of it."
        super().__init__(f"{outcome} {_summarize_failures(failures)}")
        self.failures = dict(failures)
        """The error for each Task whose creation failed, by name."""
        self.left = list(left)
        """The names of the batch's Tasks that still exist, or may exist."""
        self.maybe_whole = maybe_whole
        """True if every Task may have been created despite the errors. In that case none was removed."""


def _describe_awaited_task(name: str, task: Task | None) -> str:
    if task is None:
        return f"{name} has not been read yet."
    return f"{name} is {task.status.phase} ({task.status.reason}): {task.status.message}"


def _summarize_failures(failures: Mapping[str, TaskError]) -> str:
    return _join_first_few([f"[{name}] {error}" for name, error in failures.items()])


def _join_first_few(entries: Sequence[str]) -> str:
    omitted = len(entries) - _MAX_ENTRIES_IN_MESSAGE
    return " ".join(entries[:_MAX_ENTRIES_IN_MESSAGE]) + (f" (and {omitted} more)" if omitted > 0 else "")
