"""As much of the dependency graph as a person can take in."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

from treadle.core.dependencies.diagram import Diagram, DiagramEdge, DiagramNode, EdgeType
from treadle.dashboard.rows import Row
from treadle.kube.resources import Body

MOST_NODES = 200
_MOST_ALIKE = 8


class Graph:
    """Finding the links is the slow part, so they are kept for as long as only statuses change."""

    def __init__(self, rows: Iterable[Row]) -> None:
        whole = Diagram.of(row.task for row in rows).linked()
        self._nodes = whole.nodes
        self._parts = _connected_parts(whole.edges)

    def update(self, row: Row) -> None:
        if node := self._nodes.get(row.id):
            self._nodes[row.id] = replace(node, task=row.task)

    def shown(self, rows: list[Row], around: str = "") -> Body:
        """The Tasks of `rows`, or the one named by `around`, with all that comes before and after them."""
        newest_first = [row.id for row in sorted(rows, key=lambda row: (-row.created_at, row.id))]
        wanted = [key for key in ([around] if around else newest_first) if key in self._nodes]
        # Each part is at least one node, so one more than can be drawn shows that there is a cut.
        parts = islice({id(self._parts[key]): self._parts[key] for key in wanted}.values(), MOST_NODES + 1)
        edges = [edge for part in parts for edge in part]
        nodes = {key: self._nodes[key] for edge in edges for key in (edge.earlier, edge.later)}
        return _drawn(Diagram(nodes, edges).around(wanted), wanted, around)


def _connected_parts(edges: list[DiagramEdge]) -> dict[str, list[DiagramEdge]]:
    """For each node, the edges of its part. Those of one part share a list."""
    neighbours = _neighbours((edge.earlier, edge.later) for edge in edges)
    parts: dict[str, list[DiagramEdge]] = {}
    for edge in edges:
        if edge.earlier not in parts:
            shared: list[DiagramEdge] = []
            parts |= dict.fromkeys(_outwards([edge.earlier], neighbours), shared)
        parts[edge.earlier].append(edge)
    return parts


def _neighbours(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for one, other in pairs:
        found[one].append(other)
        found[other].append(one)
    return found


def _drawn(diagram: Diagram, wanted: list[str], around: str) -> Body:
    groups = _groups(diagram, around)
    leaders = {member.id: leader for leader, members in groups.items() for member in members}
    links = dict.fromkeys((leaders[e.earlier], leaders[e.later], _is_trigger(e)) for e in diagram.edges)
    neighbours = _neighbours((earlier, later) for earlier, later, _ in links)
    starts = [leaders[each] for each in wanted if each in leaders]
    drawn = dict.fromkeys(islice(_outwards(starts, neighbours), MOST_NODES))
    return {
        "nodes": [_shown(groups[leader]) for leader in drawn],
        "edges": [
            {"from": a, "to": b, "trigger": trigger} for a, b, trigger in links if a in drawn and b in drawn
        ],
        "more": len(groups) > len(drawn),
    }


def _is_trigger(edge: DiagramEdge) -> bool:
    return edge.link is EdgeType.TRIGGERS


def _groups(diagram: Diagram, apart: str) -> dict[str, list[DiagramNode]]:
    """By the first member's id. A wide fan of Tasks with the same links and phase becomes one node."""
    before, after, alike = defaultdict(set), defaultdict(set), defaultdict(list)
    for edge in diagram.edges:
        before[edge.later].add(edge.earlier)
        after[edge.earlier].add(edge.later)
    for key, node in diagram.nodes.items():
        alone = key if node.is_selector or key == apart else None
        phase = node.task.status.phase if node.task else None
        alike[alone, phase, frozenset(before[key]), frozenset(after[key])].append(node)
    groups = {}
    for nodes in alike.values():
        groups.update({nodes[0].id: nodes} if len(nodes) > _MOST_ALIKE else {n.id: [n] for n in nodes})
    return groups


def _outwards(starts: list[str], neighbours: dict[str, list[str]]) -> Iterator[str]:
    """One connected part after another, so that a cut leaves whole workflows."""
    seen = set()
    for start in starts:
        waiting = deque([start])
        while waiting:
            if (key := waiting.popleft()) not in seen:
                seen.add(key)
                yield key
                waiting.extend(neighbours[key])


def _shown(members: list[DiagramNode]) -> Body:
    first = members[0]
    phase = first.task.status.phase if first.task else None
    shown = {"id": first.id, "phase": phase, "count": len(members)}
    state = phase or ("Selector" if first.is_selector else "Missing")
    others = f", with {len(members) - 1:,} more" if len(members) > 1 else ""
    return shown | {"name": first.name, "note": state + others}
