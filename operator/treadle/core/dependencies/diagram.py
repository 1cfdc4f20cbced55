"""Tasks and the links between them, for drawing."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from treadle.api.selector import Selector
from treadle.api.task import Task
from treadle.api.workflow import Require


class EdgeType(StrEnum):
    SUCCEEDED = "succeeded"
    FINISHED = "finished"
    """These two are what the later Task requires of the earlier."""
    MATCHES = "matches"
    TRIGGERS = "triggers"


@dataclass(frozen=True, slots=True)
class DiagramNode:
    """A Task, one that is named and does not exist, or a selector.

    A selector is a node of its own, so that many waiting for many is no edge for each pair.
    """

    namespace: str
    name: str
    task: Task | None = None
    is_selector: bool = False

    @property
    def id(self) -> str:
        return f"{self.namespace}{'?' if self.is_selector else '/'}{self.name}"


@dataclass(frozen=True, slots=True)
class DiagramEdge:
    earlier: str
    later: str
    """Both are nodes' ids."""
    link: EdgeType
    optional: bool = False


@dataclass(frozen=True, slots=True)
class Diagram:
    nodes: dict[str, DiagramNode]
    """By id."""
    edges: list[DiagramEdge]

    @classmethod
    def of(cls, tasks: Iterable[Task]) -> Self:
        """They may be from several namespaces."""
        present = [DiagramNode(task.metadata.namespace, task.metadata.name, task) for task in tasks]
        nodes = {node.id: node for node in present}
        edges, selectors = [], {}
        for node in present:
            for other, edge, selector in _stated_links(node):
                nodes.setdefault(other.id, other)
                edges.append(edge)
                if selector:
                    selectors[other.id] = selector
        labelled = defaultdict(list)
        for node in present if selectors else ():
            assert node.task
            for label in (None, *node.task.labels.items()):
                labelled[node.namespace, label].append((node.id, node.task.labels))
        for key, selector in selectors.items():
            wanted = (None, *selector.match_labels.items())
            near = min((labelled[nodes[key].namespace, label] for label in wanted), key=len)
            edges += [
                DiagramEdge(each, key, EdgeType.MATCHES) for each, labels in near if selector.matches(labels)
            ]
        # A Task that matches its own selector does not wait for itself.
        waits = {(edge.later, edge.earlier) for edge in edges if edge.earlier in selectors}
        return cls(nodes, [edge for edge in dict.fromkeys(edges) if (edge.earlier, edge.later) not in waits])

    def linked(self) -> Self:
        """Without the Tasks that stand alone."""
        return self._only({end for edge in self.edges for end in (edge.earlier, edge.later)})

    def around(self, ids: Iterable[str]) -> Self:
        """These nodes, with all that comes before them and all that comes after."""
        start = self.nodes.keys() & set(ids)
        forwards = [(edge.earlier, edge.later) for edge in self.edges]
        return self._only(_reached(start, forwards) | _reached(start, [(b, a) for a, b in forwards]))

    def _only(self, ids: set[str]) -> Self:
        nodes = {key: node for key, node in self.nodes.items() if key in ids}
        return type(self)(nodes, [edge for edge in self.edges if edge.earlier in ids and edge.later in ids])


def _stated_links(node: DiagramNode) -> Iterator[tuple[DiagramNode, DiagramEdge, Selector | None]]:
    assert node.task
    for entry in node.task.spec.depends_on or ():
        other = DiagramNode(node.namespace, entry.name or str(entry.selector), is_selector=entry.name is None)
        link = EdgeType.SUCCEEDED if entry.require is Require.SUCCEEDED else EdgeType.FINISHED
        yield other, DiagramEdge(other.id, node.id, link, entry.optional), entry.selector
    for name in node.task.spec.triggers or ():
        other = DiagramNode(node.namespace, name)
        yield other, DiagramEdge(node.id, other.id, EdgeType.TRIGGERS), None


def _reached(start: set[str], steps: list[tuple[str, str]]) -> set[str]:
    following = defaultdict(list)
    for origin, target in steps:
        following[origin].append(target)
    reached, edge = set(start), start
    while edge:
        edge = {target for origin in edge for target in following[origin]} - reached
        reached |= edge
    return reached
