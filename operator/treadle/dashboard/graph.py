"""Builds the Graph view of dependencies and triggers.

To keep the drawing readable, many similar Tasks are collapsed into one node and the node count is capped.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

from treadle.core.dependencies.diagram import Diagram, DiagramEdge, DiagramNode, EdgeType
from treadle.dashboard.rows import TaskRow
from treadle.kube.resources import Body

MAX_GRAPH_NODES = 200
_MAX_SIMILAR_NODES = 8


class TaskGraphView:
    """The graph of the cached Tasks. Finding edges is slow, so it is reused while only statuses change."""

    def __init__(self, rows: Iterable[TaskRow]) -> None:
        diagram = Diagram.from_tasks(row.task for row in rows).without_isolated_nodes()
        self._nodes = diagram.nodes
        self._components = _find_connected_components(diagram.edges)

    def update_node(self, row: TaskRow) -> None:
        if node := self._nodes.get(row.id):
            self._nodes[row.id] = replace(node, task=row.task)

    def to_json(self, rows: list[TaskRow], focus: str = "") -> Body:
        """Returns the Tasks in `rows`, or just `focus`, with everything upstream and downstream of them."""
        newest_first = [row.id for row in sorted(rows, key=lambda row: (-row.created_at, row.id))]
        selected = [key for key in ([focus] if focus else newest_first) if key in self._nodes]
        components = {id(self._components[key]): self._components[key] for key in selected}
        # Each component has at least one node, so one more than the cap is enough to detect truncation.
        edges = [edge for component in islice(components.values(), MAX_GRAPH_NODES + 1) for edge in component]
        nodes = {key: self._nodes[key] for edge in edges for key in (edge.source, edge.target)}
        return _diagram_to_json(Diagram(nodes, edges).lineage(selected), selected, focus)


def _find_connected_components(edges: list[DiagramEdge]) -> dict[str, list[DiagramEdge]]:
    """Maps each node's ID to the edges of its component. The nodes of a component share one list."""
    adjacency = _build_adjacency_lists((edge.source, edge.target) for edge in edges)
    components: dict[str, list[DiagramEdge]] = {}
    for edge in edges:
        if edge.source not in components:
            component: list[DiagramEdge] = []
            components |= dict.fromkeys(_walk_breadth_first([edge.source], adjacency), component)
        components[edge.source].append(edge)
    return components


def _build_adjacency_lists(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    adjacency = defaultdict(list)
    for source, target in pairs:
        adjacency[source].append(target)
        adjacency[target].append(source)
    return adjacency


def _walk_breadth_first(starts: list[str], adjacency: dict[str, list[str]]) -> Iterator[str]:
    """Yields node IDs one component at a time, so that truncating the result splits at most one workflow."""
    visited = set()
    for start in starts:
        queue = deque([start])
        while queue:
            if (key := queue.popleft()) not in visited:
                visited.add(key)
                yield key
                queue.extend(adjacency[key])


def _diagram_to_json(diagram: Diagram, selected: list[str], focus: str) -> Body:
    groups = _group_similar_nodes(diagram, focus)
    group_ids = {node.id: group_id for group_id, nodes in groups.items() for node in nodes}
    edges = dict.fromkeys(
        (group_ids[edge.source], group_ids[edge.target], edge.type is EdgeType.TRIGGERS)
        for edge in diagram.edges
    )
    adjacency = _build_adjacency_lists((source, target) for source, target, _ in edges)
    starts = [group_ids[key] for key in selected if key in group_ids]
    visible = dict.fromkeys(islice(_walk_breadth_first(starts, adjacency), MAX_GRAPH_NODES))
    edges_json = [{"from": source, "to": target, "trigger": trigger} for source, target, trigger in edges]
    return {
        "nodes": [_node_group_to_json(groups[group_id]) for group_id in visible],
        "edges": [edge for edge in edges_json if edge["from"] in visible and edge["to"] in visible],
        "more": len(groups) > len(visible),
    }


def _group_similar_nodes(diagram: Diagram, focus: str) -> dict[str, list[DiagramNode]]:
    """Collapses each large set of Tasks that have the same edges and phase into one group.

    Every other node is a group of one. The key of a group is the ID of its first node.
    """
    upstream, downstream, similar = defaultdict(set), defaultdict(set), defaultdict(list)
    for edge in diagram.edges:
        upstream[edge.target].add(edge.source)
        downstream[edge.source].add(edge.target)
    for key, node in diagram.nodes.items():
        # Selectors and the focused Task are never collapsed.
        unique_key = key if node.is_selector or key == focus else None
        phase = node.task.status.phase if node.task else None
        similar[unique_key, phase, frozenset(upstream[key]), frozenset(downstream[key])].append(node)
    groups = {}
    for nodes in similar.values():
        collapse = len(nodes) > _MAX_SIMILAR_NODES
        groups.update({nodes[0].id: nodes} if collapse else {node.id: [node] for node in nodes})
    return groups


def _node_group_to_json(nodes: list[DiagramNode]) -> Body:
    first = nodes[0]
    phase = first.task.status.phase if first.task else None
    state = phase or ("Selector" if first.is_selector else "Missing")
    others = f", with {len(nodes) - 1:,} more" if len(nodes) > 1 else ""
    return {"id": first.id, "phase": phase, "count": len(nodes), "name": first.name, "note": state + others}
