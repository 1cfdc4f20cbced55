"""Runs a handler in the current process, as a worker would, so that you can test it without a cluster.

For example, `testing.run(send_invoice, params={"number": 17}).result` is what the handler returned. Inputs
and results are converted to JSON and checked against the size limits, as they are in a cluster.
"""

import asyncio
import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, TypedDict, Unpack

from treadle.sdk.handlers import Handler
from treadle.sdk.invocation import HandlerInvocation
from treadle.sdk.outcomes import Report, to_storable_json

_DEFAULT_TIMEOUT_SECONDS = 300


class Given(TypedDict, total=False):
    """The keyword arguments of `run` and `run_async`. All of them are optional."""

    params: Any
    """The value of `ctx.params`, as a dict or a model. Defaults to `{}`."""
    state: Any
    """The value of `ctx.state`, as a dict or a model. Defaults to `{}`."""
    values: Any
    """The value of `ctx.values`. Defaults to `{}`."""
    dependencies: dict[str, Any]
    """The results of the Task's dependencies, by Task name. All of them count as succeeded."""
    item: Any
    """The value of `ctx.item`, as in a `forEach`. Defaults to `index`, if that is given."""
    index: int
    """The value of `ctx.index`, as in a `forEach`. Defaults to 0, if `item` is given."""
    attempt: int
    """The value of `ctx.attempt`. Defaults to 1."""
    timeout: float
    """The number of seconds after which the handler is asked to stop and its stop hooks run. Defaults to
    300. Unlike in a cluster, a handler that ignores the request is not killed."""


@dataclass(frozen=True)
class Outcome:
    """The outcome of one attempt, as `run` and `run_async` return it."""

    report: Report
    """The report that the operator would receive, in the format of a result file."""
    progress: list[dict[str, Any]]
    """Every progress report that the handler made, in order and without throttling."""
    exception: BaseException | None
    """The exception that the handler or its middleware raised, if there was one."""
    stopped: bool
    """True if the handler was asked to stop because it reached `timeout`."""

    @property
    def succeeded(self) -> bool:
        """True if the attempt succeeded."""
        return "error" not in self.report

    @property
    def result(self) -> Any:
        """The result of the attempt as JSON data, or None if it failed."""
        return self.report.get("result")

    @property
    def state(self) -> dict[str, Any] | None:
        """The state that the handler returned for the next run, or None if it returned no state."""
        return self.report.get("state")

    @property
    def error(self) -> str | None:
        """The error message of a failed attempt, or None if the attempt succeeded."""
        return None if self.succeeded else str(self.report["error"]["message"])

    @property
    def retry(self) -> bool | datetime:
        """Whether a failed attempt may be retried, or the time that the handler requested for the retry."""
        retry = False if self.succeeded else self.report["error"]["retry"]
        return datetime.fromisoformat(retry) if isinstance(retry, str) else bool(retry)


def run(handler: Callable[..., Any] | str, **given: Unpack[Given]) -> Outcome:
    """Runs one attempt of a handler, which is a sync or async function or a `module:function` string.

    An exception from the handler is not raised, but is returned in `Outcome.exception`. `Given` describes
    the keyword arguments. In an async test, use `run_async` instead.
    """
    with _LocalAttempt(handler, given) as attempt:
        return attempt.build_outcome(attempt.invocation.run())


async def run_async(handler: Callable[..., Any] | str, **given: Unpack[Given]) -> Outcome:
    """Runs one attempt of a handler in an async test. It takes the same arguments as `run`.

    An async handler runs on the test's own event loop, and a sync handler runs in a thread.
    """
    with _LocalAttempt(handler, given) as attempt:
        invocation = attempt.invocation
        report = invocation.run_async() if attempt.handler.is_async else asyncio.to_thread(invocation.run)
        return attempt.build_outcome(await report)


class _LocalAttempt:
    """A handler invocation in this process. While the `with` block runs, a timer enforces the timeout."""

    def __init__(self, handler: Callable[..., Any] | str, given: Given) -> None:
        self.handler = Handler.load(handler) if isinstance(handler, str) else Handler.from_function(handler)
        timeout = given.get("timeout", _DEFAULT_TIMEOUT_SECONDS)
        self._progress: list[dict[str, Any]] = []
        self.invocation = HandlerInvocation(
            self.handler, _build_context(given, timeout), self._progress.append
        )
        self._timer = threading.Timer(timeout, self.invocation.stop)

    def __enter__(self) -> "_LocalAttempt":
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()

    def build_outcome(self, report: Report) -> Outcome:
        exception = self.invocation.exception
        if isinstance(exception, KeyboardInterrupt):
            raise exception
        return Outcome(report, self._progress, exception, self.invocation.context.cancelled.is_set())


def _build_context(given: Given, timeout: float) -> dict[str, Any]:
    """Returns the JSON context that the operator would send for this attempt."""
    now = datetime.now(UTC)
    context = {
        "name": "test",
        "namespace": "default",
        **{name: to_storable_json(given.get(name), name) or {} for name in ("params", "state", "values")},
        "runId": secrets.token_hex(8),
        "attempt": given.get("attempt", 1),
        "token": secrets.token_hex(12),
        "scheduledAt": now.isoformat(),
        "deadline": (now + timedelta(seconds=timeout)).isoformat(),
    }
    if results := to_storable_json(given.get("dependencies"), "dependencies"):
        tasks = {name: {"phase": "Succeeded", "result": results[name], "error": ""} for name in results}
        context["dependencies"] = {"total": len(tasks), "succeeded": len(tasks), "tasks": tasks}
    if given.keys() & {"item", "index"}:
        index = given.get("index", 0)
        context |= {"index": index, "item": to_storable_json(given.get("item", index), "item")}
    return context
