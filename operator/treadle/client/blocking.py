"""Synchronous versions of the two async clients, for programs that do not use asyncio."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterable
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from treadle.client.connection import DurationLike
from treadle.client.external import AsyncExternalClient
from treadle.client.tasks import AsyncClient, Middleware

C = TypeVar("C", bound=AsyncClient | AsyncExternalClient)
P = ParamSpec("P")
T = TypeVar("T")


class _BlockingClient(Generic[C]):
    """Runs an async client on an event loop in a background thread."""

    _client: C
    _loop: asyncio.AbstractEventLoop | None = None

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._run_on_loop(self._client.__aenter__)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._run_on_loop(self._close)
        loop, self._loop = self._loop, None
        assert loop
        loop.call_soon_threadsafe(loop.stop)
        self._thread.join()
        loop.close()

    @property
    def namespace(self) -> str:
        """The client's namespace. If none was given, this is empty until the client is opened."""
        return self._client.namespace

    async def _close(self) -> None:
        calls = asyncio.all_tasks() - {asyncio.current_task()}
        for call in calls:
            # A call that is already cancelled may be rolling back a batch, so let it finish.
            if not call.cancelling():
                call.cancel()
        await asyncio.gather(*calls, return_exceptions=True)
        await self._client.__aexit__()
        await asyncio.get_running_loop().shutdown_asyncgens()

    def _run_on_loop(self, call: Callable[[], Coroutine[Any, Any, T]]) -> T:
        if self._loop is None:
            raise RuntimeError("The client is not open. Use it inside `with`.")
        if threading.current_thread() is self._thread:
            raise RuntimeError(
                "The client was called from inside one of its own calls, which would deadlock. "
                "Do not call it from middleware, from `until`, or from a generator that you pass to it."
            )
        future = asyncio.run_coroutine_threadsafe(call(), self._loop)
        try:
            return future.result()
        finally:
            # If Ctrl-C interrupted the wait, the coroutine must stop too.
            future.cancel()


def _make_blocking(
    method: Callable[Concatenate[C, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[_BlockingClient[C], P], T]:
    """Wraps a method of an async client as a synchronous method with the same signature and docstring."""

    @wraps(method)
    def call(self: _BlockingClient[C], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run_on_loop(lambda: method(self._client, *args, **kwargs))

    return call


class Client(_BlockingClient[AsyncClient]):
    """Creates, finds, controls and waits for the Tasks in one namespace.

        with Client("shop") as client:
            task = client.schedule("send-invoice", {"number": 17})
            print(client.wait(task, "2m").status.result)

    The arguments, methods and errors are those of `AsyncClient`, but each method blocks until it is done.
    Several threads can share one client.
    """

    def __init__(
        self,
        namespace: str | None = None,
        *,
        scope: str | None = None,
        middleware: Iterable[Middleware] = (),
        retry_for: DurationLike = 30,
        kubeconfig: str | None = None,
        context: str | None = None,
    ) -> None:
        self._client = AsyncClient(
            namespace,
            scope=scope,
            middleware=middleware,
            retry_for=retry_for,
            kubeconfig=kubeconfig,
            context=context,
        )

    schedule = _make_blocking(AsyncClient.schedule)
    ensure_scheduled = _make_blocking(AsyncClient.ensure_scheduled)
    replace = _make_blocking(AsyncClient.replace)
    insert = _make_blocking(AsyncClient.insert)
    add_dependencies = _make_blocking(AsyncClient.add_dependencies)
    get = _make_blocking(AsyncClient.get)
    find = _make_blocking(AsyncClient.find)
    find_all = _make_blocking(AsyncClient.find_all)
    counts = _make_blocking(AsyncClient.counts)
    task_types = _make_blocking(AsyncClient.task_types)
    wait = _make_blocking(AsyncClient.wait)
    wait_all = _make_blocking(AsyncClient.wait_all)
    remove = _make_blocking(AsyncClient.remove)
    run_now = _make_blocking(AsyncClient.run_now)
    reset = _make_blocking(AsyncClient.reset)
    suspend = _make_blocking(AsyncClient.suspend)
    resume = _make_blocking(AsyncClient.resume)
    cancel = _make_blocking(AsyncClient.cancel)
    send_message = _make_blocking(AsyncClient.send_message)
    bulk_schedule = _make_blocking(AsyncClient.bulk_schedule)
    bulk_ensure_scheduled = _make_blocking(AsyncClient.bulk_ensure_scheduled)
    bulk_replace = _make_blocking(AsyncClient.bulk_replace)
    bulk_get = _make_blocking(AsyncClient.bulk_get)
    bulk_remove = _make_blocking(AsyncClient.bulk_remove)
    bulk_run_now = _make_blocking(AsyncClient.bulk_run_now)
    bulk_reset = _make_blocking(AsyncClient.bulk_reset)
    bulk_suspend = _make_blocking(AsyncClient.bulk_suspend)
    bulk_resume = _make_blocking(AsyncClient.bulk_resume)
    bulk_cancel = _make_blocking(AsyncClient.bulk_cancel)
    bulk_send_message = _make_blocking(AsyncClient.bulk_send_message)


class ExternalClient(_BlockingClient[AsyncExternalClient]):
    """Claims Tasks for a worker outside the cluster, and reports their outcomes.

        with ExternalClient("shop") as client:
            for task in client.own("render", limit=4):
                client.complete(task.name, task.token, render(task.params))

    The arguments, methods and errors are those of `AsyncExternalClient`, but each method blocks until it is
    done. Several threads can share one client, so one thread can call `extend` while another does the work.
    """

    def __init__(
        self,
        namespace: str | None = None,
        *,
        worker: str | None = None,
        kubeconfig: str | None = None,
        context: str | None = None,
    ) -> None:
        self._client = AsyncExternalClient(namespace, worker=worker, kubeconfig=kubeconfig, context=context)

    own = _make_blocking(AsyncExternalClient.own)
    extend = _make_blocking(AsyncExternalClient.extend)
    complete = _make_blocking(AsyncExternalClient.complete)
    abort = _make_blocking(AsyncExternalClient.abort)
    retry = _make_blocking(AsyncExternalClient.retry)
    abandon = _make_blocking(AsyncExternalClient.abandon)
    report = _make_blocking(AsyncExternalClient.report)
