"""The Tasks of a namespace that each selector in use matches, kept current without a scan for each event."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from treadle.api.selector import Selector
from treadle.api.task import Task
from treadle.api.workflow import Require
from treadle.core.dependencies.relations import DependencyState, dependency_state_of

K = TypeVar("K")
V = TypeVar("V")
_Keys = tuple[str, ...]
_Values = tuple[str | None, ...]


@dataclass(eq=False, slots=True)
class SelectorGroup:
    selector: Selector
    members: dict[DependencyState, set[str]] = field(
        default_factory=lambda: {outcome: set() for outcome in DependencyState}
    )
    dependants: set[str] = field(default_factory=set)

    def __iter__(self) -> Iterator[str]:
        return (name for names in self.members.values() for name in names)

    def count(self, outcomes: Iterable[DependencyState], but: str) -> int:
        """A Task that matches its own selector does not wait for itself."""
        return sum(len(self.members[outcome]) - (but in self.members[outcome]) for outcome in outcomes)

    def is_met(self, require: Require, at_least: int, but: str) -> bool:
        unmet = (outcome for outcome in DependencyState if not outcome.meets(require))
        return not self.count(unmet, but) and self.count(DependencyState, but) >= at_least


class SelectorIndex:
    """Both groups and Tasks are filed under the values of each set of keys that a `matchLabels` has."""

    def __init__(self, tasks: Callable[[], Iterable[Task]], named: Callable[[str], Task | None]) -> None:
        self._tasks = tasks
        self._named = named
        self._by_selector: dict[str, SelectorGroup] = {}
        self._groups: dict[_Keys, dict[_Values, set[SelectorGroup]]] = {}
        self._names: dict[_Keys, dict[_Values, set[str]]] = {}

    def join(self, selector: Selector, dependant: str) -> SelectorGroup:
        if (group := self._by_selector.get(text := selector.model_dump_json())) is None:
            self._by_selector[text] = group = SelectorGroup(selector)
            keys = tuple(sorted(selector.match_labels))
            values = _values(keys, selector.match_labels)
            self._groups.setdefault(keys, {}).setdefault(values, set()).add(group)
            for task in filter(None, map(self._named, self._filed(keys).get(values, ()))):
                if selector.matches(task.labels):
                    group.members[dependency_state_of(task)].add(task.metadata.name)
        group.dependants.add(dependant)
        return group

    def leave(self, group: SelectorGroup, dependant: str) -> None:
        group.dependants.discard(dependant)
        if not group.dependants and (text := group.selector.model_dump_json()) in self._by_selector:
            del self._by_selector[text]
            keys = tuple(sorted(group.selector.match_labels))
            discard(self._groups[keys], _values(keys, group.selector.match_labels), group)
            if not self._groups[keys]:
                del self._groups[keys], self._names[keys]

    def matching(self, task: Task) -> list[SelectorGroup]:
        near = (
            group
            for keys, filed in self._groups.items()
            for group in filed.get(_values(keys, task.labels), ())
        )
        return [group for group in near if group.selector.matches(task.labels)]

    def update(self, old: Task | None, new: Task | None) -> set[SelectorGroup]:
        """Returns the groups that the Task was or is in."""
        touched = set()
        if old:
            for keys, filed in self._names.items():
                discard(filed, _values(keys, old.labels), old.metadata.name)
            for group in self.matching(old):
                group.members[dependency_state_of(old)].discard(old.metadata.name)
                touched.add(group)
        if new:
            for keys in self._names:
                self._file(keys, new)
            for group in self.matching(new):
                group.members[dependency_state_of(new)].add(new.metadata.name)
                touched.add(group)
        return touched

    def _filed(self, keys: _Keys) -> dict[_Values, set[str]]:
        if keys not in self._names:
            self._names[keys] = {}
            for task in self._tasks():
                self._file(keys, task)
        return self._names[keys]

    def _file(self, keys: _Keys, task: Task) -> None:
        if None not in (values := _values(keys, task.labels)):
            self._names[keys].setdefault(values, set()).add(task.metadata.name)


def discard(index: dict[K, set[V]], key: K, member: V) -> None:
    index.get(key, set()).discard(member)
    if not index.get(key):
        index.pop(key, None)


def _values(keys: _Keys, labels: Mapping[str, str]) -> _Values:
    return tuple(map(labels.get, keys))
