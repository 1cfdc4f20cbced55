"""A diagram as a tree of text, or for Graphviz or Mermaid. In each, what comes first leads."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator

from treadle.cli.terminal import coloured, one_line
from treadle.core.dependencies.diagram import Diagram, DiagramEdge, DiagramNode, EdgeType

_FILLS = {"Succeeded": "#c8e6c9", "Failed": "#ffcdd2", "Cancelled": "#ffe0b2", "Running": "#b3e5fc"}


def tree(diagram: Diagram) -> Iterator[str]:
    """Under each node, what follows it. One that follows several is opened only once."""
    following, names = defaultdict(list), _names(diagram)
    for link in sorted(diagram.edges, key=lambda edge: edge.later):
        following[link.earlier].append(link)
    later, seen = {edge.later for edge in diagram.edges}, set()
    # Those in a cycle have no beginning, and get their turn last.
    for root in sorted(diagram.nodes, key=lambda key: (key in later, key)):
        stack: list[tuple[str, DiagramEdge | None, str, str]] = [] if root in seen else [(root, None, "", "")]
        while stack:
            key, edge, branch, indent = stack.pop()
            remarks = [*_remarks(edge), *["see above"] * (key in seen and key in following)]
            state = coloured(_state(diagram.nodes[key]))
            yield f"{branch}{names[key]}  {state}" + (f"  ({', '.join(remarks)})" if remarks else "")
            if key not in seen:
                seen.add(key)
                for index, link in enumerate(reversed(following.get(key, ()))):
                    twig, stem = ("├── ", "│   ") if index else ("└── ", "    ")
                    stack.append((link.later, link, indent + twig, indent + stem))


def dot(diagram: Diagram) -> Iterator[str]:
    ids, names = _ids(diagram), _names(diagram)
    yield "digraph tasks {"
    yield '  rankdir=LR; node [shape=box, style="rounded,filled", fillcolor=white];'
    for key, node in diagram.nodes.items():
        label = json.dumps(f"{names[key]}\n{_state(node)}", ensure_ascii=False)
        fill = f', fillcolor="{_FILLS[_state(node)]}"' if _state(node) in _FILLS else ""
        yield f"  {ids[key]} [label={label}{fill}{', style=dashed' * (node.task is None)}];"
    for edge in diagram.edges:
        look = f' [label="{", ".join(remarks)}", style=dashed]' if (remarks := _remarks(edge)) else ""
        yield f"  {ids[edge.earlier]} -> {ids[edge.later]}{look};"
    yield "}"


def mermaid(diagram: Diagram) -> Iterator[str]:
    ids, names = _ids(diagram), _names(diagram)
    yield "flowchart LR"
    for key, node in diagram.nodes.items():
        name = re.sub(r"[^-a-zA-Z0-9./=, ]", lambda found: f"#{ord(found[0])};", names[key])
        yield f'  {ids[key]}["{name}<br>{_state(node)}"]'
        if fill := _FILLS.get(_state(node)):
            yield f"  style {ids[key]} fill:{fill},color:#000"
    for edge in diagram.edges:
        arrow = f"-.->|{', '.join(remarks)}|" if (remarks := _remarks(edge)) else "-->"
        yield f"  {ids[edge.earlier]} {arrow} {ids[edge.later]}"


def _ids(diagram: Diagram) -> dict[str, str]:
    return {key: f"n{index}" for index, key in enumerate(diagram.nodes)}


def _names(diagram: Diagram) -> dict[str, str]:
    several = len({node.namespace for node in diagram.nodes.values()}) > 1
    return {key: one_line(f"{node.namespace}/" * several + node.name) for key, node in diagram.nodes.items()}


def _state(node: DiagramNode) -> str:
    return node.task.status.phase.value if node.task else "selector" if node.is_selector else "missing"


def _remarks(edge: DiagramEdge | None) -> list[str]:
    if edge is None:
        return []
    said = {EdgeType.FINISHED: ["on any outcome"], EdgeType.TRIGGERS: ["triggered"]}
    return said.get(edge.link, []) + ["optional"] * edge.optional
