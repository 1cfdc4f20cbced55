"""Waiting for Tasks, and saying how they ended."""

import asyncio
from dataclasses import dataclass, field
from datetime import timedelta

import typer

from treadle.api.durations import format_duration
from treadle.api.limits import compact_json, truncate
from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.cli.common import TIMED_OUT, Cluster, fail, note
from treadle.cli.log_lines import print_log
from treadle.cli.output import Format, print_tasks, reference
from treadle.cli.progress import ProgressBar
from treadle.cli.selection import Selection
from treadle.cli.terminal import one_line
from treadle.client import AsyncClient, KubeError
from treadle.client.waiting import has_ended
from treadle.core.dependencies.relations import DependencyState, dependency_state_of
from treadle.kube.backoff import cancel_all

_PENDING_SHOWN = 10
_GLANCE_SECONDS = 0.05

_Key = tuple[str, str]


@dataclass(slots=True)
class Waiter:
    cluster: Cluster
    selection: Selection
    patience: timedelta | None
    phase: Phase | None = None
    """What to wait for, if not the end of the run."""
    output: Format | None = None
    follow: bool = False
    _pending: dict[_Key, Task | None] = field(default_factory=dict)
    _settled: dict[_Key, Task] = field(default_factory=dict)

    async def run(self, client: AsyncClient) -> int:
        """Returns the exit code."""
        if not (found := await self.selection.by_namespace(client)):
            fail(self.selection.nothing_found(client))
        self._pending = {(namespace, name): None for namespace, names in found.items() for name in names}
        with ProgressBar(len(self._pending), shown=not self.follow) as bar:
            waits = [asyncio.create_task(self._wait(client, *each, bar)) for each in found.items()]
            if self.follow:
                waits.append(asyncio.create_task(self._follow(client)))
            try:
                await self._see_through(waits)
            finally:
                await cancel_all(waits)
        await self._report(client)
        if self._pending:
            return TIMED_OUT
        return 0 if all(map(self._went_well, self._settled.values())) else 1

    async def _see_through(self, waits: list[asyncio.Task[None]]) -> None:
        """However short the time, each Task is looked at once."""
        seconds = None if self.patience is None else self.patience.total_seconds()
        while True:
            done, _ = await asyncio.wait(waits, timeout=seconds, return_when=asyncio.FIRST_EXCEPTION)
            await asyncio.gather(*done)
            if all(self._pending.values()):
                return
            seconds = _GLANCE_SECONDS

    async def _wait(self, client: AsyncClient, namespace: str, names: list[str], bar: ProgressBar) -> None:
        def is_settled(task: Task) -> bool:
            key = namespace, task.metadata.name
            if settled := self._is_settled(task):
                self._settled[key] = task
                del self._pending[key]
                bar.count(went_well=self._went_well(task))
            else:
                self._pending[key] = task
                bar.show(task)
            return settled

        async with self.cluster.beside(client, namespace) as there:
            await there.wait_all(names, until=is_settled)

    async def _follow(self, client: AsyncClient) -> None:
        """The outcome is what counts, so a log that cannot be read does not end the wait."""
        task = await client.get(self.selection.names[0])
        try:
            await print_log(client, task, follow=True, to_stderr=self.output is not None)
        except KubeError as error:
            note(f"warning: The log cannot be read: {error}")

    def _is_settled(self, task: Task) -> bool:
        if self.phase is None or self.phase.finished:
            return has_ended(task)
        # A Task that has finished will never get there.
        return task.status.phase is self.phase or (task.status.phase.finished and has_ended(task))

    def _went_well(self, task: Task) -> bool:
        if self.phase is None:
            return dependency_state_of(task) is DependencyState.SUCCEEDED
        return self.phase is (_outcome(task) if self.phase.finished else task.status.phase)

    async def _report(self, client: AsyncClient) -> None:
        for _, task in sorted(self._settled.items()):
            if not self._went_well(task):
                note(f"error: {self._line(task)}")
            elif not self.output:
                (note if self.follow else typer.echo)(self._line(task))
        if self._pending:
            assert self.patience is not None
            note(f"error: Gave up after {format_duration(self.patience)}, with {len(self._pending)} to go:")
            for (_, name), last in list(self._pending.items())[:_PENDING_SHOWN]:
                assert last
                note("  " + one_line(f"{reference(name)} is {last.status.phase}: {last.status.message}"))
        elif self.output:
            print_tasks(await self.selection.bodies(client), self.output, single=self.selection.is_single)

    def _line(self, task: Task) -> str:
        status, about = task.status, task.metadata
        who = reference(about.name) + f" in namespace {about.namespace}" * self.selection.all_namespaces
        if self.phase and status.phase is self.phase and not status.phase.finished:
            return f"{who} is {status.phase}"
        if (outcome := _outcome(task)) is Phase.SUCCEEDED:
            detail = "" if status.result is None else truncate(compact_json(status.result), 500)
        else:
            detail = status.message if status.phase.finished else status.error or ""
        return one_line(f"{who} {outcome.lower()}{': ' if detail else ''}{detail}")


def _outcome(task: Task) -> Phase:
    """A recurring Task has gone on to wait for its next slot."""
    status = task.status
    return status.history[0].outcome if status.history and not status.phase.finished else status.phase
