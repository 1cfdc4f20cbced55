"""`AsyncClient`, which applications use to create, find, control and wait for Tasks."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import Self, Unpack

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.api.task_type import TaskType
from treadle.client import drafts, edits
from treadle.client.bulk import call_in_bulk, create_batch
from treadle.client.connection import DurationLike, coerce_to_timedelta, connect_to_cluster
from treadle.client.drafts import DependencyLike, Draft, TaskFields, TaskRef, unique_task_names
from treadle.client.errors import InvalidError, TaskNotFoundError
from treadle.client.filters import NO_TASK_TYPE, SearchCriteria, SearchFilter
from treadle.client.repository import TaskRepository
from treadle.client.search import Page, SearchCursor, search_tasks
from treadle.client.waiting import TaskWaiter, is_task_done
from treadle.kube.client import KubeClient
from treadle.kube.resources import TASK_TYPES

Middleware = Callable[[Draft], Draft]
"""A function that receives each draft before it is saved, and returns the draft to save."""


class AsyncClient:
    """Creates, finds, controls and waits for the Tasks in one namespace.

        async with AsyncClient("shop") as client:
            task = await client.schedule("send-invoice", {"number": 17})
            print((await client.wait(task, "2m")).status.result)

    A method that acts on an existing Task accepts the `Task` or its name, and raises `TaskNotFoundError` if
    there is no such Task. A method that changes a Task returns it as it was written, before the operator has
    acted on the change. Any method can raise `InvalidError`, `ForbiddenError` or `UnavailableError`.

    The `bulk_*` methods make eight calls at a time, and each Task succeeds or fails independently. If any
    fails, they raise a `BulkError` that lists the failures and the successes.

    Args:
        namespace: The Tasks' namespace. The default is the one that kubectl would use, or the pod's own.
        scope: If set, it is added to `spec.scopes` of every Task that the client creates, and other Tasks
            are treated as not found. A scope guards against mistakes, but is not a security boundary.
        middleware: Functions that are applied, in order, to each draft before it is saved.
        retry_for: How long to retry a request after a 429, a 5xx or a lost connection. Like every duration,
            it is a number of seconds, a timedelta, or a string such as `90s`.
        kubeconfig: The path of a kubeconfig file. The default is `$KUBECONFIG`, the pod's service account,
            or `~/.kube/config`. Opening the client raises `CredentialsError` if none is found.
        context: The kubeconfig context to use instead of the current one.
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
        if scope is not None and not 0 < len(scope) <= 253:
            raise InvalidError("scope: must be 1 to 253 characters, or None for the whole namespace")
        self.namespace = namespace or ""
        """The client's namespace. If none was given, this is empty until the client is opened."""
        self.scope = scope
        self._middleware = tuple(middleware)
        self._retry_seconds = _parse_seconds_argument(retry_for, "retry_for")
        self._config_source = kubeconfig, context
        self._exit_stack = AsyncExitStack()
        self._open_repository: TaskRepository | None = None

    async def __aenter__(self) -> Self:
        kube, self.namespace = await connect_to_cluster(self._exit_stack, self.namespace, self._config_source)
        self._open_repository = TaskRepository(kube, self.namespace, self.scope, self._retry_seconds)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._open_repository = None
        await self._exit_stack.aclose()

    @property
    def kube(self) -> KubeClient:
        """The underlying connection, for other kinds such as pods. It ignores `scope` and does not retry."""
        return self._repository.kube

    # Creating Tasks

    async def schedule(
        self, task_type: str | Draft | None = None, params: object = None, **fields: Unpack[TaskFields]
    ) -> Task:
        """Creates a Task. Pass a draft, or the same arguments as to `task`.

        A Task without a `name` gets a generated one, and is deleted a day after it finishes unless you set
        `ttl_after_finished`. Raises `TaskExistsError` if the name is already in use.
        """
        draft = drafts.task(task_type, params, **fields).named()
        return await self._repository.create(self._apply_middleware(draft))

    async def ensure_scheduled(
        self, task_type: str | Draft | None = None, params: object = None, **fields: Unpack[TaskFields]
    ) -> Task:
        """Creates the Task called `name`, or updates the fields that you pass if it already exists.

        Pass a draft, or the same arguments as to `task`. A value of None clears a field. The Task keeps its
        state and its other fields, and nothing is written if nothing differs, so it is safe to call this
        every time your program starts. Raises `TaskExistsError` if a Task outside the scope has the name.
        """
        return await self._ensure_draft(self._apply_middleware(drafts.task(task_type, params, **fields)))

    async def replace(
        self,
        task_type: str | Draft | None = None,
        params: object = None,
        *,
        unstarted_only: bool = False,
        **fields: Unpack[TaskFields],
    ) -> Task:
        """Creates the Task called `name`, or replaces its spec, labels and annotations in one write.

        Pass a draft, or the same arguments as to `task`. A replaced Task starts again with no state, even if
        it had finished. It keeps its creator and its membership of a batch.

        Raises:
            TaskRunningError: The Task is running, or is partway through its stages or items.
            TaskStartedError: `unstarted_only` is true, and the Task is between attempts or has finished.
            TaskCancelledError: The Task was cancelled.
            TaskExistsError: A Task outside the client's scope has the name.
        """
        draft = self._apply_middleware(drafts.task(task_type, params, **fields))
        return await self._replace_draft(draft, unstarted_only)

    async def insert(self, tasks: Iterable[Draft]) -> list[Task]:
        """Creates a workflow or a list of drafts as a batch, in which no Task starts until all exist.

        Returns the Tasks in the order given. If one cannot be created, or the call is interrupted, the others
        are deleted. A failure raises `BatchError`, which lists any Tasks that could not be deleted.
        """
        members = self._prepare_drafts(draft.named() for draft in _require_drafts(tasks))
        for name, draft in members.items():
            if draft.spec.batch:
                raise InvalidError(f"batch: leave it out of {name}, because insert sets it")
        return await create_batch(self._repository, members)

    async def add_dependencies(self, task: TaskRef, dependencies: Iterable[DependencyLike]) -> Task:
        """Adds to the Task's `dependsOn`. Each dependency is a Task, a name, or a full `dependsOn` entry.

        Raises `TaskStartedError` if the Task has started, unless it already has all the dependencies.
        """
        entries = drafts.parse_dependencies(dependencies)
        return await self._repository.update(task, partial(edits.append_dependencies, dependencies=entries))

    # Finding and waiting

    async def get(self, task: TaskRef) -> Task:
        """Returns the current state of the Task."""
        return await self._repository.get(task)

    async def find(
        self, *, limit: int = 100, cursor: str | None = None, **criteria: Unpack[SearchCriteria]
    ) -> Page:
        """Returns one page of the Tasks that match all the criteria.

        Args:
            limit: The page size. Only the last page has fewer Tasks.
            cursor: The `cursor` of the previous page, to continue a search with the same criteria.
            **criteria: `task_type` and `phase` (each one value or a list), `category`, `reason`, `scope`,
                `object_kind`, `object_name`, `creator`, and `labels` (a dict or a label selector).
        """
        if limit < 1:
            raise InvalidError("limit: must be at least 1")
        tasks: list[Task] = []
        position = SearchCursor.parse(cursor)
        task_filter = await self._build_filter(criteria)
        async with aclosing(search_tasks(self._repository, task_filter, position)) as results:
            async for task, next_position in results:
                if len(tasks) == limit:
                    return Page(tasks, str(position))
                tasks.append(task)
                position = next_position
        return Page(tasks, None)

    async def find_all(self, **criteria: Unpack[SearchCriteria]) -> list[Task]:
        """Returns every Task that matches the criteria, which are those of `find`."""
        return [task async for task, _ in search_tasks(self._repository, await self._build_filter(criteria))]

    async def counts(self, **criteria: Unpack[SearchCriteria]) -> dict[str, Counter[Phase]]:
        """Counts the Tasks that match the criteria of `find`, as `{type: {phase: count}}`.

        A Task with stages counts under the type of its current stage. A Task with no type counts under `""`.
        """
        counts: dict[str, Counter[Phase]] = {}
        async for task, _ in search_tasks(self._repository, await self._build_filter(criteria)):
            counts.setdefault(task.type_name() or NO_TASK_TYPE, Counter())[task.status.phase] += 1
        return counts

    async def task_types(self) -> list[TaskType]:
        """Returns the TaskTypes in the namespace."""

        async def request() -> list[TaskType]:
            return [TaskType.read(body) async for body in self.kube.list(TASK_TYPES.path(self.namespace))]

        return await self._repository.retry(request)

    async def wait(
        self,
        task: TaskRef,
        timeout: DurationLike | None = None,  # noqa: ASYNC109 - `Client` cannot use asyncio.timeout
        *,
        until: Callable[[Task], bool] = is_task_done,
    ) -> Task:
        """Waits until the Task's run has ended, and returns the Task. A failed run does not raise an error.

        After `run_now`, `reset`, `replace` or an edit that causes a new run, this waits for the new run. For
        a recurring Task, it returns whenever the Task has run at least once and is between runs. Once the
        wait has begun, it continues through outages of the API server.

        Args:
            task: The Task, or its name.
            timeout: How long to wait. The default is to wait for ever.
            until: A different condition to wait for. It is called with the Task after each change.

        Raises:
            WaitTimeoutError: The timeout was reached.
            TaskNotFoundError: The Task does not exist, or was deleted during the wait.
        """
        return (await self.wait_all([task], timeout, until=until))[0]

    async def wait_all(
        self,
        tasks: Iterable[TaskRef],
        timeout: DurationLike | None = None,  # noqa: ASYNC109
        *,
        until: Callable[[Task], bool] = is_task_done,
    ) -> list[Task]:
        """Does what `wait` does for several Tasks, with a single watch. Returns them in the order given."""
        seconds = None if timeout is None else _parse_seconds_argument(timeout, "timeout")
        return await TaskWaiter(self._repository, unique_task_names(tasks), until).wait(seconds)

    # Controlling Tasks

    async def remove(self, task: TaskRef, *, missing_ok: bool = False) -> Task | None:
        """Deletes the Task, which stops its work, and returns its last state.

        With `missing_ok`, returns None instead of raising `TaskNotFoundError`.
        """
        try:
            found = await self.get(task)
        except TaskNotFoundError:
            if missing_ok:
                return None
            raise
        await self._repository.delete(found)
        return found

    async def run_now(self, task: TaskRef) -> Task:
        """Makes the Task due now. A Task that is running or has finished runs once more.

        Raises `TaskCancelledError` if the Task was cancelled.
        """
        return await self._repository.update(task, edits.request_run_now)

    async def reset(self, task: TaskRef) -> Task:
        """Clears the Task's attempts, result and state, so that it starts again.

        Raises `TaskCancelledError` if the Task was cancelled.
        """
        return await self._repository.update(task, edits.request_reset)

    async def suspend(self, task: TaskRef) -> Task:
        """Sets `spec.suspend`, which stops the Task from running until it is resumed."""
        return await self._repository.update(task, edits.request_suspend)

    async def resume(self, task: TaskRef) -> Task:
        """Resumes a Task that was suspended by `suspend`, by its own result, or by `onWorkerLoss`."""
        return await self._repository.update(task, edits.request_resume)

    async def cancel(self, task: TaskRef) -> Task:
        """Cancels the Task permanently. Its work is stopped, and it never runs again."""
        return await self._repository.update(task, edits.request_cancel)

    async def send_message(self, task: TaskRef, stage: str, message: object = None) -> Task:
        """Sends a message to a stage that has `waitForMessage`. The message becomes the stage's result.

        `message` is a JSON value, a pydantic model or a dataclass. It can be sent before the Task reaches the
        stage. Each call counts as a new message, even if the content is the same. Raises `InvalidError` if
        the Task has no such stage.
        """
        edit = partial(edits.add_stage_message, stage=stage, message=drafts.to_json_field(message, "message"))
        return await self._repository.update(task, edit)

    # Bulk calls

    async def bulk_schedule(self, tasks: Iterable[Draft]) -> list[Task]:
        """Calls `schedule` for each draft. To create either all the Tasks or none, use `insert`."""
        by_name = self._prepare_drafts(draft.named() for draft in _require_drafts(tasks))
        return await call_in_bulk(by_name, lambda name: self._repository.create(by_name[name]))

    async def bulk_ensure_scheduled(self, tasks: Iterable[Draft]) -> list[Task]:
        """Calls `ensure_scheduled` for each draft. Raises `BulkError` if any call fails."""
        by_name = self._prepare_drafts(_require_drafts(tasks))
        return await call_in_bulk(by_name, lambda name: self._ensure_draft(by_name[name]))

    async def bulk_replace(self, tasks: Iterable[Draft], *, unstarted_only: bool = False) -> list[Task]:
        """Calls `replace` for each draft. Raises `BulkError` if any call fails."""
        by_name = self._prepare_drafts(_require_drafts(tasks))
        return await call_in_bulk(by_name, lambda name: self._replace_draft(by_name[name], unstarted_only))

    async def bulk_get(self, tasks: Iterable[TaskRef]) -> list[Task]:
        """Calls `get` for each Task. Raises `BulkError` if any call fails."""
        return await call_in_bulk(unique_task_names(tasks), self.get)

    async def bulk_remove(self, tasks: Iterable[TaskRef], *, missing_ok: bool = False) -> list[Task]:
        """Calls `remove` for each Task, and returns those that existed. Raises `BulkError` if any fails."""
        return await call_in_bulk(unique_task_names(tasks), partial(self.remove, missing_ok=missing_ok))

    async def bulk_run_now(self, tasks: Iterable[TaskRef]) -> list[Task]:
        """Calls `run_now` for each Task. Raises `BulkError` if any call fails."""
        return await call_in_bulk(unique_task_names(tasks), self.run_now)

    async def bulk_reset(self, tasks: Iterable[TaskRef]) -> list[Task]:
        """Calls `reset` for each Task. Raises `BulkError` if any call fails."""
        return await call_in_bulk(unique_task_names(tasks), self.reset)

    async def bulk_suspend(self, tasks: Iterable[TaskRef]) -> list[Task]:
        """Calls `suspend` for each Task. Raises `BulkError` if any call fails."""
        return await call_in_bulk(unique_task_names(tasks), self.suspend)

    async def bulk_resume(self, tasks: Iterable[TaskRef]) -> list[Task]:
        """Calls `resume` for each Task. Raises `BulkError` if any call fails."""
        return await call_in_bulk(unique_task_names(tasks), self.resume)

    async def bulk_cancel(self, tasks: Iterable[TaskRef]) -> list[Task]:
        """Calls `cancel` for each Task. Raises `BulkError` if any call fails."""
        return await call_in_bulk(unique_task_names(tasks), self.cancel)

    async def bulk_send_message(
        self, tasks: Iterable[TaskRef], stage: str, message: object = None
    ) -> list[Task]:
        """Sends the same message to each Task, as `send_message` does. Raises `BulkError` if any fails."""
        send = partial(self.send_message, stage=stage, message=drafts.to_json_field(message, "message"))
        return await call_in_bulk(unique_task_names(tasks), send)

    @property
    def _repository(self) -> TaskRepository:
        if self._open_repository is None:
            raise RuntimeError("The client is not open. Use it inside `async with`.")
        return self._open_repository

    def _apply_middleware(self, draft: Draft) -> Draft:
        for function in self._middleware:
            if not isinstance(draft := function(draft), Draft):
                raise InvalidError(f"middleware: {function!r} must return the draft, or one from draft.but()")
        return draft

    def _prepare_drafts(self, tasks: Iterable[Draft]) -> dict[str, Draft]:
        """Applies the middleware and checks the names of all the drafts before any of them is saved."""
        by_name: dict[str, Draft] = {}
        for draft in map(self._apply_middleware, tasks):
            if draft.required_name in by_name:
                raise InvalidError(f"name: two Tasks are named {draft.name}; give each a different name")
            by_name[draft.required_name] = draft
        return by_name

    async def _ensure_draft(self, draft: Draft) -> Task:
        edit = partial(edits.merge_draft, draft=draft, scope=self.scope)
        return await self._repository.create_or_update(draft, edit)

    async def _replace_draft(self, draft: Draft, unstarted_only: bool) -> Task:
        edit = partial(edits.replace_with_draft, draft=draft, scope=self.scope, unstarted=unstarted_only)
        return await self._repository.create_or_update(draft, edit)

    async def _build_filter(self, criteria: SearchCriteria) -> SearchFilter:
        if (category := criteria.get("category")) is None:
            return SearchFilter.from_criteria(criteria, self.scope)
        names = [item.metadata.name for item in await self.task_types() if item.spec.category == category]
        return SearchFilter.from_criteria(criteria, self.scope, names)


def _require_drafts(tasks: Iterable[Draft]) -> list[Draft]:
    given = list(tasks) if isinstance(tasks, Iterable) else None
    if given is not None and all(isinstance(draft, Draft) for draft in given):
        return given
    raise InvalidError("tasks: must be a list of drafts from task(), or one chain, group or chord")


def _parse_seconds_argument(duration: DurationLike, argument: str) -> float:
    try:
        return coerce_to_timedelta(duration).total_seconds()
    except (ValueError, TypeError, OverflowError):
        raise InvalidError(f"{argument}: must be seconds, a timedelta, or a duration such as 90s") from None
