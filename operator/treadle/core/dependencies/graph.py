"""Tracks which Tasks wait for which in one namespace.

The graph is updated incrementally, so the cost of a change depends only on how many Tasks it affects.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from treadle.api.base import copy_with
from treadle.api.task import Task
from treadle.api.workflow import Dependency, RequiredOutcome
from treadle.core.dependencies import relations, selector_index
from treadle.core.dependencies.cycles import strongly_connected_components
from treadle.core.dependencies.relations import DependencyState, TaskRelations, dependency_state_of
from treadle.core.dependencies.selector_index import SelectorGroup, SelectorIndex, TaskGetter, TaskLister

_NO_RELATIONS = TaskRelations()


@dataclass(slots=True)
class _TaskDependencies:
    """The entries of one Task's `dependsOn`. `unmet` and `failed` are subsets of the keys of `by_name`."""

    by_name: dict[str, Dependency] = field(default_factory=dict)
    by_selector: list[tuple[Dependency, SelectorGroup]] = field(default_factory=list)
    unmet: set[str] = field(default_factory=set)
    failed: set[str] = field(default_factory=set)


@dataclass(slots=True)
class _BatchMembers:
    existing: set[str] = field(default_factory=set)
    started: set[str] = field(default_factory=set)
    waiting: set[str] = field(default_factory=set)

    def summarize(self, size: int) -> tuple[bool, bool, bool]:
        """Returns the facts that require every member to be reconciled when they change."""
        return len(self.existing) >= size, bool(self.started), bool(self.waiting)


class DependencyGraph:
    def __init__(self, list_tasks: TaskLister, get_task: TaskGetter, notify: Callable[[str], None]) -> None:
        """`notify` is called with the name of every Task whose relations may have changed."""
        self._get_task = get_task
        self._notify = notify
        self._selectors = SelectorIndex(list_tasks, get_task)
        self._dependencies: dict[str, _TaskDependencies] = {}
        self._dependents: dict[str, set[str]] = {}
        """Maps a Task to the Tasks that depend on it by name. `_selectors` has the others."""
        self._batches: dict[str, _BatchMembers] = {}
        self._cycles: dict[str, tuple[str, ...]] = {}
        self._needs_cycle_check: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._dependencies or self._batches)

    def update(self, old: Task | None, new: Task | None) -> None:
        """Records a change to a Task. `list_tasks` and `get_task` must already reflect the change."""
        task = new or old
        assert task
        name = task.metadata.name
        affects_dependents = _state_and_labels(old) != _state_and_labels(new)
        if affects_dependents:
            self._update_dependents(name, old, new)
        edges_changed = (old and old.spec.depends_on) != (new and new.spec.depends_on)
        just_finished = old and new and new.status.phase.finished and not old.status.phase.finished
        if old and old.spec.depends_on and (edges_changed or just_finished):
            self._notify_deletable_dependencies(name)
        if edges_changed:
            self._replace_edges(name, new)
        if edges_changed or affects_dependents or _is_waiting_to_start(old) != _is_waiting_to_start(new):
            if name in self._cycles:
                self._needs_cycle_check.update(self._cycles[name])
            elif name in self._dependencies and self._has_dependents(task):
                self._needs_cycle_check.add(name)
        if _batch_membership(old) != _batch_membership(new):
            self._update_batches(name, old, new)

    def find_cycles(self) -> None:
        """Looks for cycles through the Tasks that changed. One search for many changes is cheaper."""
        roots: list[str | SelectorGroup] = [*self._needs_cycle_check]
        self._needs_cycle_check.clear()
        for component in strongly_connected_components(roots, self._blocking_nodes):
            names = sorted(node for node in component if isinstance(node, str))
            is_cycle = len(names) > 1 or any(name in self._blocking_nodes(name) for name in names)
            cycle = tuple(names) if is_cycle else ()
            for name in names:
                if (
                    self._cycles.pop(name, ())[: relations.MAX_CYCLE_SHOWN]
                    != cycle[: relations.MAX_CYCLE_SHOWN]
                ):
                    self._notify(name)
                if cycle:
                    self._cycles[name] = cycle

    def relations_of(self, task: Task) -> TaskRelations:
        name, complete, other_members_waiting = task.metadata.name, True, False
        if task.spec.batch:
            batch = self._batches[task.spec.batch.name]
            complete = bool(batch.started) or len(batch.existing) >= task.spec.batch.size
            other_members_waiting = len(batch.waiting) > (1 if name in batch.waiting else 0)
        needed = other_members_waiting or self._has_unfinished_dependent(task)
        if (dependencies := self._dependencies.get(name)) is None:
            if complete and not needed:
                return _NO_RELATIONS
            return TaskRelations(batch_complete=complete, is_needed=needed)
        unmet_names = sorted(islice(dependencies.unmet, relations.MAX_DEPENDENCIES_SHOWN + 1))
        unmet_selectors = (
            (group.selector, dependency.count or 0)
            for dependency, group in dependencies.by_selector
            if not group.satisfies(dependency, name)
        )
        return TaskRelations(
            failed_dependency=min(self._failed_dependencies(name), default=None),
            cycle=self._cycles.get(name, ())[: relations.MAX_CYCLE_SHOWN],
            unmet_names=tuple((other, self._get_task(other) is not None) for other in unmet_names),
            unmet_selector=next(unmet_selectors, None),
            batch_complete=complete,
            is_needed=needed,
            get_results=lambda: relations.collect_dependency_results(self._resolve_tasks(name, dependencies)),
        )

    def _update_dependents(self, name: str, old: Task | None, new: Task | None) -> None:
        for dependent in self._dependents.get(name, ()):
            self._evaluate_dependency(self._dependencies[dependent], name)
            self._notify(dependent)
        has_failed = new is not None and dependency_state_of(new) is DependencyState.FAILED
        for group in self._selectors.update(old, new):
            # While more than two members are unfinished, only a failure matters to a dependent. The limit
            # is two because one of them may be the dependent itself.
            if has_failed or len(group.members[DependencyState.UNFINISHED]) <= 2:
                for dependent in group.dependents:
                    self._notify(dependent)

    def _evaluate_dependency(self, dependencies: _TaskDependencies, name: str) -> None:
        dependency, task = dependencies.by_name[name], self._get_task(name)
        state = dependency_state_of(task) if task else None
        is_met = state.satisfies(dependency.require) if state else dependency.optional
        _add_or_discard(dependencies.unmet, name, not is_met)
        _add_or_discard(dependencies.failed, name, state is not None and state.violates(dependency.require))

    def _replace_edges(self, name: str, task: Task | None) -> None:
        if old := self._dependencies.pop(name, None):
            for other in old.by_name:
                selector_index.remove_from_index(self._dependents, other, name)
            for _, group in old.by_selector:
                self._selectors.remove_dependent(group, name)
        if not (task and task.spec.depends_on):
            return
        self._dependencies[name] = dependencies = _TaskDependencies()
        for entry in task.spec.depends_on:
            if entry.selector:
                dependencies.by_selector.append((entry, self._selectors.add_dependent(entry.selector, name)))
            elif entry.name:
                duplicate = dependencies.by_name.get(entry.name)
                dependencies.by_name[entry.name] = _merge_duplicates(duplicate, entry) if duplicate else entry
                self._dependents.setdefault(entry.name, set()).add(name)
                self._evaluate_dependency(dependencies, entry.name)

    def _notify_deletable_dependencies(self, name: str) -> None:
        """Dependencies that were kept only for this Task can now be deleted."""
        for task in self._resolve_tasks(name, self._dependencies[name]):
            if task.spec.ttl_after_finished is not None or task.status.delete_requested:
                self._notify(task.metadata.name)

    def _update_batches(self, name: str, old: Task | None, new: Task | None) -> None:
        new_batch_name, has_started, is_waiting = _batch_membership(new)
        for spec in (task.spec.batch for task in (old, new) if task and task.spec.batch):
            batch = self._batches.setdefault(spec.name, _BatchMembers())
            before, is_member = batch.summarize(spec.size), spec.name == new_batch_name
            _add_or_discard(batch.existing, name, is_member)
            _add_or_discard(batch.started, name, is_member and has_started)
            _add_or_discard(batch.waiting, name, is_member and is_waiting)
            if batch.summarize(spec.size) != before:
                for member in batch.existing:
                    self._notify(member)
            if not batch.existing:
                del self._batches[spec.name]

    def _failed_dependencies(self, name: str) -> Iterator[str]:
        yield from self._dependencies[name].failed
        for dependency, group in self._dependencies[name].by_selector:
            if dependency.require is RequiredOutcome.SUCCEEDED:
                yield from (member for member in group.members[DependencyState.FAILED] if member != name)

    def _has_dependents(self, task: Task) -> bool:
        return task.metadata.name in self._dependents or any(self._selectors.matching_groups(task))

    def _has_unfinished_dependent(self, task: Task) -> bool:
        name = task.metadata.name
        by_selector = (group.dependents for group in self._selectors.matching_groups(task))
        dependents = filter(None, map(self._get_task, chain(self._dependents.get(name, ()), *by_selector)))
        return any(other.metadata.name != name and not other.status.phase.finished for other in dependents)

    def _resolve_tasks(self, name: str, dependencies: _TaskDependencies) -> Iterator[Task]:
        """Yields the existing Tasks that a Task depends on: the named ones, and then the selected ones."""
        selected = sorted({member for _, group in dependencies.by_selector for member in group} - {name})
        return filter(None, map(self._get_task, dict.fromkeys((*dependencies.by_name, *selected))))

    def _blocking_nodes(self, node: str | SelectorGroup) -> Iterable[str | SelectorGroup]:
        """Returns what a node waits for, without Tasks that have no dependencies and so are in no cycle.

        A selector is a node too, so that M Tasks that wait for N others need M + N edges instead of M x N.
        """
        if isinstance(node, SelectorGroup):
            return self._dependencies.keys() & node.members[DependencyState.UNFINISHED]
        dependencies = self._dependencies.get(node)
        if dependencies is None or not _is_waiting_to_start(self._get_task(node)):
            return ()
        groups = (group for _, group in dependencies.by_selector)
        return [*(self._dependencies.keys() & dependencies.unmet), *groups]


def _state_and_labels(task: Task | None) -> object:
    return task and (dependency_state_of(task), task.labels)


def _is_waiting_to_start(task: Task | None) -> bool:
    return task is not None and task.status.started_at is None and not task.status.phase.finished


def _batch_membership(task: Task | None) -> tuple[str | None, bool, bool]:
    """Returns the batch's name, whether the Task has ever started, and whether it is waiting to start."""
    if task is None or task.spec.batch is None:
        return None, False, False
    status = task.status
    started = status.started_at is not None or any(run.started_at for run in status.history or ())
    return task.spec.batch.name, started, not (started or status.phase.finished)


def _merge_duplicates(first: Dependency, second: Dependency) -> Dependency:
    """Merges two entries that name the same Task, and keeps the stricter value of both settings."""
    require = (
        RequiredOutcome.SUCCEEDED
        if RequiredOutcome.SUCCEEDED in (first.require, second.require)
        else RequiredOutcome.FINISHED
    )
    return copy_with(first, require=require, optional=first.optional and second.optional)


def _add_or_discard(names: set[str], name: str, should_add: bool) -> None:
    (names.add if should_add else names.discard)(name)
