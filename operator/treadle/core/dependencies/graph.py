"""Who waits for whom in one namespace. A change costs in proportion to those that it concerns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from treadle.api.base import copy_with
from treadle.api.task import Task
from treadle.api.workflow import Dependency, Require
from treadle.api.workflow_status import DependencyResults
from treadle.core.dependencies.cycles import strongly_connected_components
from treadle.core.dependencies.relations import (
    CYCLE_SHOWN,
    NAMES_SHOWN,
    DependencyState,
    TaskRelations,
    collect_dependency_results,
    dependency_state_of,
)
from treadle.core.dependencies.selector_index import SelectorGroup, SelectorIndex, discard

_UNRELATED = TaskRelations()


@dataclass(slots=True)
class _Dependant:
    named: dict[str, Dependency] = field(default_factory=dict)
    selected: list[tuple[Dependency, SelectorGroup]] = field(default_factory=list)
    unmet: set[str] = field(default_factory=set)
    failed: set[str] = field(default_factory=set)
    """Both of these are among `named`."""


@dataclass(slots=True)
class _Batch:
    members: set[str] = field(default_factory=set)
    started: set[str] = field(default_factory=set)
    waiting: set[str] = field(default_factory=set)


class DependencyGraph:
    def __init__(
        self,
        tasks: Callable[[], Iterable[Task]],
        named: Callable[[str], Task | None],
        concerns: Callable[[str], None],
    ) -> None:
        """`concerns` is told the name of each Task whose relations may have changed."""
        self._named = named
        self._concerns = concerns
        self._groups = SelectorIndex(tasks, named)
        self._dependants: dict[str, _Dependant] = {}
        self._dependants_of: dict[str, set[str]] = {}
        self._batches: dict[str, _Batch] = {}
        self._cycles: dict[str, tuple[str, ...]] = {}
        self._unsettled: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._dependants or self._batches)

    def update(self, old: Task | None, new: Task | None) -> None:
        """Call it when `tasks` and `named` give the new one already."""
        task = new or old
        assert task
        name = task.metadata.name
        seen_change = not (
            old and new and (dependency_state_of(old), old.labels) == (dependency_state_of(new), new.labels)
        )
        if seen_change:
            self._tell_dependants(name, old, new)
        rewired = (old and old.spec.depends_on) != (new and new.spec.depends_on)
        if (
            old
            and old.spec.depends_on
            and (rewired or (new and new.status.phase.finished > old.status.phase.finished))
        ):
            self._release_dependencies(name)
        if rewired:
            self._rewire(name, new)
        if rewired or seen_change or _is_waiting(old) != _is_waiting(new):
            wanted = name in self._dependants and (name in self._dependants_of or self._groups.matching(task))
            self._unsettled.update(self._cycles.get(name) or ([name] if wanted else ()))
        if _in_batch(old) != _in_batch(new):
            self._rebatch(name, old, new)

    def find_cycles(self) -> None:
        """Looks for cycles through what has changed. Doing so for many changes at once is cheaper."""
        roots: list[str | SelectorGroup] = [*self._unsettled]
        self._unsettled.clear()
        for component in strongly_connected_components(roots, self._waited_for):
            names = sorted(node for node in component if isinstance(node, str))
            closed = len(names) > 1 or any(name in self._waited_for(name) for name in names)
            cycle = tuple(names) if closed else ()
            for name in names:
                if self._cycles.pop(name, ())[:CYCLE_SHOWN] != cycle[:CYCLE_SHOWN]:
                    self._concerns(name)
                if cycle:
                    self._cycles[name] = cycle

    def relations(self, task: Task) -> TaskRelations:
        name, batch = task.metadata.name, task.spec.batch
        members = self._batches[batch.name] if batch else None
        complete = not (batch and members) or bool(members.started) or len(members.members) >= batch.size
        held = bool(members and len(members.waiting) > (name in members.waiting)) or self._is_awaited(task)
        if (dependant := self._dependants.get(name)) is None:
            return (
                _UNRELATED if complete and not held else TaskRelations(batch_complete=complete, awaited=held)
            )
        unmet = (
            (group.selector, entry.count or 0)
            for entry, group in dependant.selected
            if not group.is_met(entry.require, 0 if entry.optional else entry.count or 0, but=name)
        )
        return TaskRelations(
            failed=min(self._failures(name, dependant), default=None),
            cycle=self._cycles.get(name, ())[:CYCLE_SHOWN],
            unmet_names=tuple(
                (each, self._named(each) is not None)
                for each in sorted(islice(dependant.unmet, NAMES_SHOWN + 1))
            ),
            unmet_selector=next(unmet, None),
            batch_complete=complete,
            awaited=held,
            gather=partial(self._gather, name, dependant),
        )

    def _tell_dependants(self, name: str, old: Task | None, new: Task | None) -> None:
        for dependant in self._dependants_of.get(name, ()):
            self._reckon(self._dependants[dependant], name)
            self._concerns(dependant)
        for group in self._groups.update(old, new):
            # With two still at work, one of which may be the dependant itself, only a failure is news.
            if len(group.members[DependencyState.UNFINISHED]) <= 2 or (
                new and dependency_state_of(new) is DependencyState.FAILED
            ):
                for dependant in group.dependants:
                    self._concerns(dependant)

    def _reckon(self, dependant: _Dependant, name: str) -> None:
        entry, task = dependant.named[name], self._named(name)
        met = dependency_state_of(task).meets(entry.require) if task else entry.optional
        (dependant.unmet.discard if met else dependant.unmet.add)(name)
        doomed = task is not None and dependency_state_of(task).dooms(entry.require)
        (dependant.failed.add if doomed else dependant.failed.discard)(name)

    def _rewire(self, name: str, task: Task | None) -> None:
        if old := self._dependants.pop(name, None):
            for each in old.named:
                discard(self._dependants_of, each, name)
            for _, group in old.selected:
                self._groups.leave(group, name)
        if not (task and task.spec.depends_on):
            return
        self._dependants[name] = dependant = _Dependant()
        for entry in task.spec.depends_on:
            if entry.selector:
                dependant.selected.append((entry, self._groups.join(entry.selector, name)))
            elif entry.name:
                dependant.named[entry.name] = _stricter(dependant.named.get(entry.name, entry), entry)
                self._dependants_of.setdefault(entry.name, set()).add(name)
                self._reckon(dependant, entry.name)

    def _release_dependencies(self, name: str) -> None:
        """Those that were kept only for this dependant can now go."""
        for task in self._dependencies(name, self._dependants[name]):
            if task.spec.ttl_after_finished is not None or task.status.delete_requested:
                self._concerns(task.metadata.name)

    def _rebatch(self, name: str, old: Task | None, new: Task | None) -> None:
        for task in filter(None, (old, new)):
            if (stated := task.spec.batch) is None:
                continue
            batch = self._batches.setdefault(stated.name, _Batch())
            before = (len(batch.members) >= stated.size, bool(batch.started), bool(batch.waiting))
            for names in (batch.members, batch.started, batch.waiting):
                names.discard(name)
            if (place := _in_batch(new)) and place[0] == stated.name:
                for names, belongs in zip(
                    (batch.members, batch.started, batch.waiting), (True, *place[1:]), strict=True
                ):
                    names.update([name] * belongs)
            if before != (len(batch.members) >= stated.size, bool(batch.started), bool(batch.waiting)):
                for member in batch.members:
                    self._concerns(member)
            if not batch.members:
                del self._batches[stated.name]

    def _failures(self, name: str, dependant: _Dependant) -> Iterator[str]:
        yield from dependant.failed
        for entry, group in dependant.selected:
            if entry.require is Require.SUCCEEDED:
                yield from (each for each in group.members[DependencyState.FAILED] if each != name)

    def _is_awaited(self, task: Task) -> bool:
        name = task.metadata.name
        for dependants in (
            self._dependants_of.get(name, ()),
            *(group.dependants for group in self._groups.matching(task)),
        ):
            for other in filter(None, map(self._named, dependants)):
                if other.metadata.name != name and not other.status.phase.finished:
                    return True
        return False

    def _dependencies(self, name: str, dependant: _Dependant) -> Iterator[Task]:
        selected = sorted({each for _, group in dependant.selected for each in group} - {name})
        return filter(None, map(self._named, dict.fromkeys((*dependant.named, *selected))))

    def _gather(self, name: str, dependant: _Dependant) -> DependencyResults:
        return collect_dependency_results(self._dependencies(name, dependant))

    def _waited_for(self, node: str | SelectorGroup) -> Iterable[str | SelectorGroup]:
        """A selector is a node of its own, so that many waiting for many is no edge for each pair."""
        if isinstance(node, SelectorGroup):
            return self._dependants.keys() & node.members[DependencyState.UNFINISHED]
        dependant = self._dependants.get(node)
        if dependant is None or not _is_waiting(self._named(node)):
            return ()
        return [*(self._dependants.keys() & dependant.unmet), *(group for _, group in dependant.selected)]


def _is_waiting(task: Task | None) -> bool:
    return task is not None and task.status.started_at is None and not task.status.phase.finished


def _in_batch(task: Task | None) -> tuple[str, bool, bool] | None:
    """The batch's name, whether the Task has ever started, and whether it is still to."""
    if task is None or task.spec.batch is None:
        return None
    status = task.status
    started = status.started_at is not None or any(run.started_at for run in status.history or ())
    return task.spec.batch.name, started, not (started or status.phase.finished)


def _stricter(one: Dependency, other: Dependency) -> Dependency:
    require = Require.SUCCEEDED if Require.SUCCEEDED in (one.require, other.require) else Require.FINISHED
    return one if one is other else copy_with(one, require=require, optional=one.optional and other.optional)
