"""What a handler is given."""

import logging
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Generic

from typing_extensions import TypeVar

from treadle.api.limits import truncate

Params = TypeVar("Params", default=dict[str, Any])
State = TypeVar("State", default=dict[str, Any])
Hook = TypeVar("Hook", bound=Callable[[], object])

_MAX_PROGRESS_MESSAGE = 256


@dataclass(frozen=True, slots=True)
class Dependencies:
    """How the Tasks in `dependsOn` ended."""

    total: int = 0
    succeeded: int = 0
    failed: int = 0
    incomplete: bool = False
    """Some are left out of `tasks`, which holds 256 KiB."""
    tasks: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The `phase`, `result` and `error` of each, by name."""

    @property
    def results(self) -> dict[str, Any]:
        """Of those that succeeded, by name."""
        return {name: task["result"] for name, task in self.tasks.items() if task["phase"] == "Succeeded"}


@dataclass(kw_only=True)
class Context(Generic[Params, State]):
    """Annotate it as `Context[MyParams, MyState]` to get pydantic models in place of dicts."""

    name: str
    namespace: str
    params: Params
    state: State
    """What the last successful run left."""
    values: dict[str, Any]
    """The TaskType's constants."""
    dependencies: Dependencies = field(default_factory=Dependencies)
    creator: str = ""
    """The user who made the Task, if that is on record."""
    stage: str | None = None
    index: int | None = None
    """Under `forEach`, the item's place, from 0."""
    item: Any = None
    run_id: str
    """The same for all attempts of a run: a good idempotency key."""
    attempt: int
    token: str
    scheduled_at: datetime
    """When the run became due."""
    deadline: datetime
    """The attempt is not stopped for its timeout before this."""
    log: logging.LoggerAdapter[logging.Logger]
    """A logger whose records carry `runId`, `task` and `attempt`."""
    cancelled: threading.Event = field(default_factory=threading.Event)
    """Set at a timeout, a cancel, a suspend or a shutdown. Whatever is returned after that is dropped."""
    result: Any = None
    """What the handler returned, for middleware to read or replace afterwards."""
    _report: Callable[[dict[str, Any]], None] = field(repr=False)
    _add_hook: Callable[[Callable[[], object]], None] = field(repr=False)

    def progress(
        self, done: float | None = None, total: float | None = None, message: str | None = None
    ) -> None:
        """Reports how far the work has got. Call it as often as you like: one report a second is kept."""
        self._report(progress_report(done, total, message))

    def on_stop(self, hook: Hook) -> Hook:
        """Registers a function, sync or async, to clean up if the attempt is stopped. Works as a decorator.

        A sync hook runs in another thread, so it can break a wait that the handler is stuck in.
        """
        self._add_hook(hook)
        return hook


def progress_report(
    done: float | None = None, total: float | None = None, message: str | None = None
) -> dict[str, Any]:
    report: dict[str, Any] = {}
    for name, number in (("done", done), ("total", total)):
        if number is not None:
            if not math.isfinite(number):
                raise ValueError(f"progress: {name} must be a finite number")
            report[name] = float(number)
    if message is not None:
        report["message"] = truncate(str(message), _MAX_PROGRESS_MESSAGE)
    return report
