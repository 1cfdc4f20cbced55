"""Builds the nodes and edges that `treadle graph` and the dashboard draw."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from treadle.api.selector import LabelSelector
from treadle.api.task import Task
from treadle.api.workflow import RequiredOutcome


class EdgeType(StrEnum):
    SUCCEEDED = "succeeded"
    """The target depends on the source, which must succeed."""
    FINISHED = "finished"
    """The target depends on the source, which must finish."""
    MATCHES = "matches"
    """The target is a selector that matches the source."""
    TRIGGERS = "triggers"
    """The source has the target in `spec.triggers`."""


@dataclass(frozen=True, slots=True)
class DiagramNode:
    """A Task, a reference to a Task that does not exist, or a selector.

    A selector is a node too, so that M Tasks that wait for N others need M + N edges instead of M x N.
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
    """An arrow from the ID of the node that runs first (the source) to the ID of the next (the target)."""

    source: str
    target: str
    type: EdgeType
    optional: bool = False


@dataclass(frozen=True, slots=True)
class Diagram:
    nodes: dict[str, DiagramNode]
    """The nodes by ID."""
    edges: list[DiagramEdge]

    @classmethod
    def from_tasks(cls, tasks: Iterable[Task]) -> Self:
        """Builds the diagram of the given Tasks, which may be in several namespaces."""
        task_nodes = [DiagramNode(task.metadata.namespace, task.metadata.name, task) for task in tasks]
        nodes = {node.id: node for node in task_nodes}
        edges, selectors = [], {}
        for node in task_nodes:
            for other, edge, selector in _edges_from_spec(node):
                nodes.setdefault(other.id, other)
                edges.append(edge)
                if selector:
                    selectors[other.id] = selector
        # The label None indexes all the Tasks of a namespace, for selectors without `matchLabels`.
        by_label = defaultdict(list)
        for node in task_nodes if selectors else ():
            assert node.task
            for label in (None, *node.task.labels.items()):
                by_label[node.namespace, label].append((node.id, node.task.labels))
        for selector_id, selector in selectors.items():
            required = (None, *selector.match_labels.items())
            candidates = min((by_label[nodes[selector_id].namespace, label] for label in required), key=len)
            matches = (task_id for task_id, labels in candidates if selector.matches(labels))
            edges += [DiagramEdge(task_id, selector_id, EdgeType.MATCHES) for task_id in matches]
        # A Task that matches its own selector does not wait for itself.
        loops = {(edge.target, edge.source) for edge in edges if edge.source in selectors}
        return cls(nodes, [edge for edge in dict.fromkeys(edges) if (edge.source, edge.target) not in loops])

    def without_isolated_nodes(self) -> Self:
        """Returns the diagram without the nodes that have no edges."""
        return self._subgraph({node_id for edge in self.edges for node_id in (edge.source, edge.target)})

    def lineage(self, ids: Iterable[str]) -> Self:
        """Returns the diagram of the given nodes, their ancestors and their descendants."""
        start = self.nodes.keys() & set(ids)
        descendants = _reachable_nodes(start, ((edge.source, edge.target) for edge in self.edges))
        ancestors = _reachable_nodes(start, ((edge.target, edge.source) for edge in self.edges))
        return self._subgraph(ancestors | descendants)

    def _subgraph(self, ids: set[str]) -> Self:
        nodes = {node_id: node for node_id, node in self.nodes.items() if node_id in ids}
        return type(self)(nodes, [edge for edge in self.edges if edge.source in ids and edge.target in ids])


def _edges_from_spec(node: DiagramNode) -> Iterator[tuple[DiagramNode, DiagramEdge, LabelSelector | None]]:
    """Yields the other node, the edge and any selector for every entry in `dependsOn` and `triggers`."""
    assert node.task
    for entry in node.task.spec.depends_on or ():
        other = DiagramNode(node.namespace, entry.name or str(entry.selector), is_selector=entry.name is None)
        edge_type = EdgeType.SUCCEEDED if entry.require is RequiredOutcome.SUCCEEDED else EdgeType.FINISHED
        yield other, DiagramEdge(other.id, node.id, edge_type, entry.optional), entry.selector
    for name in node.task.spec.triggers or ():
        other = DiagramNode(node.namespace, name)
        yield other, DiagramEdge(node.id, other.id, EdgeType.TRIGGERS), None


def _reachable_nodes(start: set[str], edges: Iterable[tuple[str, str]]) -> set[str]:
    successors = defaultdict(list)
    for source, target in edges:
        successors[source].append(target)
    reached, frontier = set(start), start
    while frontier:
        frontier = {target for source in frontier for target in successors[source]} - reached
        reached |= frontier
    return reached
