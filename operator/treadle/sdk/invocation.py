"""Calls a handler with its middleware and stop hooks. All runners and `treadle.testing` use this code."""

import asyncio
import inspect
import logging
import threading
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager, AsyncExitStack, ExitStack
from datetime import datetime
from functools import cache
from typing import Any

from treadle.api.limits import compact_json
from treadle.sdk import outcomes
from treadle.sdk.context import Context, Dependencies
from treadle.sdk.handlers import Handler
from treadle.sdk.outcomes import Report, RetryableError, UnrecoverableError


class HandlerInvocation:
    """One call of a handler, which another thread can stop."""

    def __init__(
        self, handler: Handler, context: Mapping[str, Any], on_progress: Callable[[dict[str, Any]], None]
    ) -> None:
        """`context` is the JSON data that a command would find in its context file."""
        self.exception: BaseException | None = None
        self._handler = handler
        self._stop_hooks: list[Callable[[], object]] = []
        self._async_hook_results: list[Awaitable[object]] = []
        self._stop_lock = threading.RLock()
        self._finished = False
        self._cancel_coroutine: Callable[[], object] | None = None
        self.context: Context[Any, Any] = Context(
            name=context["name"],
            namespace=context["namespace"],
            params=context["params"],
            state=context["state"],
            values=context["values"],
            dependencies=_parse_dependencies(context.get("dependencies") or {}),
            creator=context.get("creator", ""),
            stage=context.get("stage"),
            index=context.get("index"),
            item=context.get("item"),
            run_id=context["runId"],
            attempt=context["attempt"],
            token=context["token"],
            scheduled_at=datetime.fromisoformat(context["scheduledAt"]),
            deadline=datetime.fromisoformat(context["deadline"]),
            log=_RunLoggerAdapter(logging.getLogger("treadle.handler"), get_log_fields(context)),
            _on_progress=on_progress,
            _add_stop_hook=self._add_stop_hook,
        )

    def run(self, runner: asyncio.Runner | None = None) -> Report:
        """Calls the handler, sync or async, and returns its report.

        If `runner` is given, an async handler runs on its event loop. That loop outlives the attempt, so
        connections that the handler has pooled stay usable.
        """
        run_coroutine = runner.run if runner else asyncio.run
        if self._handler.is_async:
            return run_coroutine(self.run_async())
        ctx = self.context
        try:
            with ExitStack() as stack:
                self._parse_params_and_state()
                for middleware in self._handler.middleware:
                    if not isinstance(manager := middleware(ctx), AbstractContextManager):
                        raise TypeError("middleware for a sync handler must be a sync context manager")
                    stack.enter_context(manager)
                ctx.result = self._handler.function(ctx)
                # A decorator may have hidden that the function is async.
                if inspect.isawaitable(ctx.result):
                    ctx.result = run_coroutine(_await_if_needed(ctx.result))
        except BaseException as error:
            self.exception = error
        return self._build_report()

    async def run_async(self) -> Report:
        """Calls an async handler on the running loop, and cancels the asyncio tasks that it leaves."""
        tasks_before = asyncio.all_tasks()
        call = asyncio.create_task(self._call_async_handler())
        self._cancel_coroutine = lambda: call.get_loop().call_soon_threadsafe(call.cancel)
        if self.context.cancelled.is_set():
            call.cancel()
        await asyncio.wait([call])
        # After a stop, building the report waits for the hooks, which must not block the event loop.
        stopped = self.context.cancelled.is_set()
        report = await asyncio.to_thread(self._build_report) if stopped else self._build_report()
        for result in self._async_hook_results:
            try:
                await result
            except Exception:
                self.context.log.exception("A stop hook failed")
        for task in (leftover_tasks := asyncio.all_tasks() - tasks_before):
            task.cancel()
        await asyncio.gather(*leftover_tasks, return_exceptions=True)
        return report

    def stop(self) -> None:
        """Asks the handler to stop, and runs its stop hooks. Call this from another thread."""
        with self._stop_lock:
            if self._finished or self.context.cancelled.is_set():
                return
            self.context.cancelled.set()
            if self._cancel_coroutine:
                self._cancel_coroutine()
            self._run_stop_hooks()

    async def _call_async_handler(self) -> None:
        ctx = self.context
        try:
            async with AsyncExitStack() as stack:
                self._parse_params_and_state()
                for middleware in self._handler.middleware:
                    if isinstance(manager := middleware(ctx), AbstractContextManager):
                        stack.enter_context(manager)
                    else:
                        await stack.enter_async_context(manager)
                ctx.result = await _await_if_needed(self._handler.function(ctx))
        except BaseException as error:
            self.exception = error

    def _parse_params_and_state(self) -> None:
        self.context.params = _parse_as_model(self._handler.params_type, self.context.params, "params")
        self.context.state = _parse_as_model(self._handler.state_type, self.context.state, "state")

    def _build_report(self) -> Report:
        # Taking the lock waits for any stop hooks that are still running.
        with self._stop_lock:
            self._finished = True
        if self.context.cancelled.is_set():
            return outcomes.build_failure_report("The attempt was stopped.")
        if self.exception is not None:
            if not isinstance(self.exception, UnrecoverableError | RetryableError):
                self.context.log.error("The handler failed", exc_info=self.exception)
            return outcomes.build_exception_report(self.exception)
        try:
            return outcomes.build_success_report(self.context.result)
        except ValueError as error:
            return outcomes.build_failure_report(f"The handler's return value cannot be stored: {error}")

    def _add_stop_hook(self, hook: Callable[[], object]) -> None:
        with self._stop_lock:
            self._stop_hooks.append(hook)
            if self.context.cancelled.is_set():
                self._run_stop_hooks()

    def _run_stop_hooks(self) -> None:
        """Runs the hooks in reverse order. An async handler's async hooks are awaited in `run_async`."""
        while self._stop_hooks:
            try:
                if inspect.isawaitable(result := self._stop_hooks.pop()()):
                    if self._cancel_coroutine:
                        self._async_hook_results.append(result)
                    else:
                        asyncio.run(_await_if_needed(result))
            except Exception:
                self.context.log.exception("A stop hook failed")


async def _await_if_needed(value: Any) -> Any:
    return await value if inspect.isawaitable(value) else value


def get_log_fields(context: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the fields that identify an attempt in its log lines."""
    fields = {"runId": context["runId"], "task": context["name"], "attempt": context["attempt"]}
    return fields | {key: context[key] for key in ("stage", "index") if key in context}


def _parse_dependencies(data: Mapping[str, Any]) -> Dependencies:
    # Unknown fields are ignored, because a newer operator may send more.
    return Dependencies(**{field: data[field] for field in Dependencies.__match_args__ if field in data})


class _RunLoggerAdapter(logging.LoggerAdapter[logging.Logger]):
    """Adds the run's fields to each record, without discarding the caller's `extra`."""

    def process(self, msg: Any, kwargs: Any) -> tuple[Any, Any]:
        return msg, {**kwargs, "extra": {**kwargs.get("extra", {}), **(self.extra or {})}}


@cache
def get_type_adapter(model: Any) -> Any:
    """Returns a pydantic TypeAdapter. pydantic is imported only when a handler uses a model."""
    from pydantic import TypeAdapter

    return TypeAdapter(model)


def _parse_as_model(model: Any, value: Any, name: str) -> Any:
    if model is None:
        return value
    from pydantic import ValidationError

    try:
        # In JSON mode, even a strict model accepts times and enums that are written as strings.
        return get_type_adapter(model).validate_json(compact_json(value))
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, (name, *item['loc'])))}: {item['msg']}" for item in error.errors())
        raise UnrecoverableError("; ".join(problems)) from error
