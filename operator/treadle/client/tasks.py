"""The client for applications: make Tasks, find them, steer them and wait for them."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import Self, Unpack

from treadle.api.names import RESET_ANNOTATION, RUN_NOW_ANNOTATION
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.api.task_type import TaskType
from treadle.client import drafts, edits
from treadle.client.bulk import create_batch, for_all
from treadle.client.connection import Span, connect, read_span
from treadle.client.drafts import DependencyLike, Draft, TaskFields, TaskRef, name_of, names_of
from treadle.client.errors import InvalidError, TaskNotFoundError
from treadle.client.filters import NO_TYPE, Criteria, Filter
from treadle.client.records import Records
from treadle.client.search import Page, Place, scan
from treadle.client.waiting import Wait, has_ended
from treadle.kube.client import KubeClient
from treadle.kube.resources import TASK_TYPES, Body

Middleware = Callable[[Draft], Draft]
"""Sees each draft before it is saved, and returns the draft to save."""


class AsyncClient:
    """Use it with `async with`."""

    def __init__(
        self,
        namespace: str | None = None,
        *,
        scope: str | None = None,
        middleware: Iterable[Middleware] = (),
        retry_for: Span = 30,
        kubeconfig: str | None = None,
        context: str | None = None,
    ) -> None:
        """With a `scope`, all that it makes is in that scope, and it finds nothing outside.

        A request that meets a passing fault is made again for up to `retry_for`.
        """
        if scope is not None and not 0 < len(scope) <= 253:
            raise InvalidError("scope: must be 1 to 253 characters, or None for the whole namespace")
        self.namespace = namespace or ""
        self.scope = scope
        self._middleware = tuple(middleware)
        self._retry_seconds = _seconds(retry_for, "retry_for")
        self._source = kubeconfig, context
        self._resources = AsyncExitStack()
        self._open: Records | None = None

    async def __aenter__(self) -> Self:
        kube, self.namespace = await connect(self._resources, self.namespace, self._source)
        self._open = Records(kube, self.namespace, self.scope, self._retry_seconds)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._open = None
        await self._resources.aclose()

    @property
    def kube(self) -> KubeClient:
        """The connection, for other kinds such as pods and Events. It knows no scope and retries nothing."""
        return self._records.kube

    # Making Tasks. Each of the first three takes what `task` does, or a draft.

    async def schedule(
        self, task_type: str | Draft | None = None, params: object = None, **fields: Unpack[TaskFields]
    ) -> Task:
        """Makes a Task. Without a name it gets a generated one, and is deleted a day after it finishes."""
        draft = self._prepared(drafts.task(task_type, params, **fields).named())
        return await self._records.create(draft, _token())

    async def ensure_scheduled(
        self, task_type: str | Draft | None = None, params: object = None, **fields: Unpack[TaskFields]
    ) -> Task:
        """Makes the named Task, or updates the stated fields. Its state and its other fields are kept."""
        return await self._ensure(self._prepared(drafts.task(task_type, params, **fields)))

    async def replace(
        self,
        task_type: str | Draft | None = None,
        params: object = None,
        *,
        unstarted_only: bool = False,
        **fields: Unpack[TaskFields],
    ) -> Task:
        """Makes the named Task, or swaps it in one write for this one, which starts afresh.

        It is refused for a running Task, and with `unstarted_only` for any that has started.
        """
        return await self._replace(self._prepared(drafts.task(task_type, params, **fields)), unstarted_only)

    async def insert(self, tasks: Iterable[Draft]) -> list[Task]:
        """Makes them as a batch: none starts until all exist, and if one cannot be made none is kept."""
        members = self._by_name(draft.named() for draft in _only_drafts(tasks))
        if stated := next((name for name, draft in members.items() if draft.spec.batch), None):
            raise InvalidError(f"batch: leave it out of {stated}; insert makes a batch of its own")
        token = _token()
        batch = {"name": f"batch-{token}", "size": len(members)}
        members = {name: draft.but(batch=batch) for name, draft in members.items()}
        return await create_batch(self._records, members, token)

    async def add_dependencies(self, task: TaskRef, dependencies: Iterable[DependencyLike]) -> Task:
        """Refused once the Task has started, unless it has them all already."""
        return await self._change(
            task, partial(edits.with_dependencies, more=drafts.dependencies(dependencies))
        )

    # Reading

    async def get(self, task: TaskRef) -> Task:
        return await self._records.read(name_of(task))

    async def find(
        self, *, limit: int = 100, cursor: str | None = None, **criteria: Unpack[Criteria]
    ) -> Page:
        """Up to `limit` Tasks. A page is short only if it is the last."""
        if limit < 1:
            raise InvalidError("limit: must be at least 1")
        tasks: list[Task] = []
        reached = Place.parse(cursor)
        async with aclosing(scan(self._records, await self._filter(criteria), reached)) as found:
            async for task, place in found:
                if len(tasks) == limit:
                    return Page(tasks, str(reached))
                tasks.append(task)
                reached = place
        return Page(tasks, None)

    async def find_all(self, **criteria: Unpack[Criteria]) -> list[Task]:
        return [task async for task, _ in scan(self._records, await self._filter(criteria), Place())]

    async def counts(self, **criteria: Unpack[Criteria]) -> dict[str, Counter[Phase]]:
        """By type and phase. A Task with stages counts under its current one's type; one with none, ""."""
        counts: dict[str, Counter[Phase]] = {}
        async for task, _ in scan(self._records, await self._filter(criteria), Place()):
            counts.setdefault(task.type_name() or NO_TYPE, Counter())[task.status.phase] += 1
        return counts

    async def task_types(self) -> list[TaskType]:
        async def request() -> list[TaskType]:
            return [TaskType.read(body) async for body in self.kube.list(TASK_TYPES.path(self.namespace))]

        return await self._records.persist(request)

    async def wait(
        self,
        task: TaskRef,
        timeout: Span | None = None,  # noqa: ASYNC109 - the blocking client has no other way
        *,
        until: Callable[[Task], bool] = has_ended,
    ) -> Task:
        """Returns the Task when its run has ended, well or badly. After an edit or a request, the new run."""
        return (await self.wait_all([task], timeout, until=until))[0]

    async def wait_all(
        self,
        tasks: Iterable[TaskRef],
        timeout: Span | None = None,  # noqa: ASYNC109
        *,
        until: Callable[[Task], bool] = has_ended,
    ) -> list[Task]:
        seconds = None if timeout is None else _seconds(timeout, "timeout")
        return await Wait(self._records, names_of(tasks), until).run(seconds)

    # Steering. Each returns the Task as it was written, before the operator has acted.

    async def remove(self, task: TaskRef, *, missing_ok: bool = False) -> Task | None:
        """Deletes it, which stops its work. Returns it as it last was."""
        try:
            found = await self.get(task)
        except TaskNotFoundError:
            if missing_ok:
                return None
            raise
        await self._records.delete(found)
        return found

    async def run_now(self, task: TaskRef) -> Task:
        """Ends any wait for a time. A Task that is running or finished runs once more."""
        return await self._change(
            task, partial(edits.asked_to_run, annotation=RUN_NOW_ANNOTATION, token=_token())
        )

    async def reset(self, task: TaskRef) -> Task:
        """Puts attempts, result and state back at the start."""
        return await self._change(
            task, partial(edits.asked_to_run, annotation=RESET_ANNOTATION, token=_token())
        )

    async def suspend(self, task: TaskRef) -> Task:
        return await self._change(task, edits.suspended)

    async def resume(self, task: TaskRef) -> Task:
        """Whether it was suspended by its spec, by its own result or by `onWorkerLoss`."""
        return await self._change(task, partial(edits.resumed, token=_token()))

    async def cancel(self, task: TaskRef) -> Task:
        return await self._change(task, edits.cancelled)

    async def send_message(self, task: TaskRef, stage: str, message: object = None) -> Task:
        """The message becomes that stage's result. It may come early, and may be the same as the last."""
        sent = drafts.plain(message, "message")
        return await self._change(
            task, partial(edits.with_message, stage=stage, message=sent, token=_token())
        )

    # Bulk forms. Each Task succeeds or fails alone, and a BulkError says which did what.

    async def bulk_schedule(self, tasks: Iterable[Draft]) -> list[Task]:
        ready = self._by_name(draft.named() for draft in _only_drafts(tasks))
        return await for_all(list(ready), lambda name: self._records.create(ready[name], _token()))

    async def bulk_ensure_scheduled(self, tasks: Iterable[Draft]) -> list[Task]:
        ready = self._by_name(_only_drafts(tasks))
        return await for_all(list(ready), lambda name: self._ensure(ready[name]))

    async def bulk_replace(self, tasks: Iterable[Draft], *, unstarted_only: bool = False) -> list[Task]:
        ready = self._by_name(_only_drafts(tasks))
        return await for_all(list(ready), lambda name: self._replace(ready[name], unstarted_only))

    async def bulk_get(self, tasks: Iterable[TaskRef]) -> list[Task]:
        return await for_all(names_of(tasks), self.get)

    async def bulk_remove(self, tasks: Iterable[TaskRef], *, missing_ok: bool = False) -> list[Task]:
        return await for_all(names_of(tasks), partial(self.remove, missing_ok=missing_ok))

    async def bulk_run_now(self, tasks: Iterable[TaskRef]) -> list[Task]:
        return await for_all(names_of(tasks), self.run_now)

    async def bulk_reset(self, tasks: Iterable[TaskRef]) -> list[Task]:
        return await for_all(names_of(tasks), self.reset)

    async def bulk_suspend(self, tasks: Iterable[TaskRef]) -> list[Task]:
        return await for_all(names_of(tasks), self.suspend)

    async def bulk_resume(self, tasks: Iterable[TaskRef]) -> list[Task]:
        return await for_all(names_of(tasks), self.resume)

    async def bulk_cancel(self, tasks: Iterable[TaskRef]) -> list[Task]:
        return await for_all(names_of(tasks), self.cancel)

    async def bulk_send_message(
        self, tasks: Iterable[TaskRef], stage: str, message: object = None
    ) -> list[Task]:
        sent = drafts.plain(message, "message")
        return await for_all(names_of(tasks), partial(self.send_message, stage=stage, message=sent))

    @property
    def _records(self) -> Records:
        if self._open is None:
            raise RuntimeError("The client is not open. Use it inside `async with`.")
        return self._open

    def _prepared(self, draft: Draft) -> Draft:
        for step in self._middleware:
            if not isinstance(draft := step(draft), Draft):
                raise InvalidError(f"middleware: {step!r} must return the draft, or one from draft.but()")
        return draft

    def _by_name(self, tasks: Iterable[Draft]) -> dict[str, Draft]:
        """All are checked before any is saved."""
        ready: dict[str, Draft] = {}
        for draft in map(self._prepared, tasks):
            if draft.required_name in ready:
                raise InvalidError(f"name: two Tasks are named {draft.name}; give each a name of its own")
            ready[draft.required_name] = draft
        return ready

    async def _ensure(self, draft: Draft) -> Task:
        edit = partial(edits.ensured, draft=draft, scope=self.scope)
        return await self._records.create_or_change(draft, _token(), edit)

    async def _replace(self, draft: Draft, unstarted_only: bool) -> Task:
        token = _token()
        edit = partial(
            edits.replaced, draft=draft, scope=self.scope, token=token, unstarted_only=unstarted_only
        )
        return await self._records.create_or_change(draft, token, edit)

    async def _change(self, task: TaskRef, edit: Callable[[Body], Body]) -> Task:
        return await self._records.change(name_of(task), edit)

    async def _filter(self, criteria: Criteria) -> Filter:
        if (category := criteria.get("category")) is None:
            return Filter.of(criteria, self.scope)
        members = [each.metadata.name for each in await self.task_types() if each.spec.category == category]
        return Filter.of(criteria, self.scope, members)


def _token() -> str:
    return secrets.token_hex(8)


def _only_drafts(tasks: Iterable[Draft]) -> list[Draft]:
    given = list(tasks) if isinstance(tasks, Iterable) else None
    if given is not None and all(isinstance(each, Draft) for each in given):
        return given
    raise InvalidError("tasks: must be a list of drafts from task(), or one chain, group or chord")


def _seconds(span: Span, what: str) -> float:
    try:
        return read_span(span).total_seconds()
    except (ValueError, TypeError, OverflowError):
        raise InvalidError(f"{what}: must be seconds, a timedelta, or a duration such as 90s") from None
