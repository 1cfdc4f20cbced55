"""Renders the graph of dependencies and triggers as a text tree, or for Graphviz or Mermaid.

In every format, an edge leads from the Task that runs first to the Task that follows it.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator

from treadle.cli.render.terminal import colorize_status, to_single_line
from treadle.core.dependencies.diagram import Diagram, DiagramEdge, DiagramNode, EdgeType

_FILL_COLORS = {"Succeeded": "#c8e6c9", "Failed": "#ffcdd2", "Cancelled": "#ffe0b2", "Running": "#b3e5fc"}
_EDGE_TYPE_LABELS = {EdgeType.FINISHED: ["on any outcome"], EdgeType.TRIGGERS: ["triggered"]}


def render_text_tree(diagram: Diagram) -> Iterator[str]:
    """Lists each node's successors below it. A node with several predecessors is expanded only once."""
    outgoing, names = defaultdict(list), _node_names(diagram)
    for edge in sorted(diagram.edges, key=lambda edge: edge.target):
        outgoing[edge.source].append(edge)
    has_predecessor, expanded = {edge.target for edge in diagram.edges}, set()
    # Every node in a cycle has a predecessor, so cycles are printed last.
    for root in sorted(diagram.nodes, key=lambda key: (key in has_predecessor, key)):
        if root in expanded:
            continue
        stack: list[tuple[str, list[str], str, str]] = [(root, [], "", "")]
        while stack:
            key, labels, prefix, indent = stack.pop()
            if key in expanded and key in outgoing:
                labels.append("see above")
            status = colorize_status(_node_status(diagram.nodes[key]))
            yield f"{prefix}{names[key]}  {status}" + (f"  ({', '.join(labels)})" if labels else "")
            if key not in expanded:
                expanded.add(key)
                for index, edge in enumerate(reversed(outgoing.get(key, ()))):
                    branch, margin = ("├── ", "│   ") if index else ("└── ", "    ")
                    stack.append((edge.target, _edge_labels(edge), indent + branch, indent + margin))


def render_dot(diagram: Diagram) -> Iterator[str]:
    ids, names = _node_ids(diagram), _node_names(diagram)
    yield "digraph tasks {"
    yield '  rankdir=LR; node [shape=box, style="rounded,filled", fillcolor=white];'
    for key, node in diagram.nodes.items():
        label = json.dumps(f"{names[key]}\n{_node_status(node)}", ensure_ascii=False)
        fill = f', fillcolor="{color}"' if (color := _FILL_COLORS.get(_node_status(node))) else ""
        yield f"  {ids[key]} [label={label}{fill}{'' if node.task else ', style=dashed'}];"
    for edge in diagram.edges:
        style = f' [label="{", ".join(labels)}", style=dashed]' if (labels := _edge_labels(edge)) else ""
        yield f"  {ids[edge.source]} -> {ids[edge.target]}{style};"
    yield "}"


def render_mermaid(diagram: Diagram) -> Iterator[str]:
    ids, names = _node_ids(diagram), _node_names(diagram)
    yield "flowchart LR"
    for key, node in diagram.nodes.items():
        escaped_name = re.sub(r"[^-a-zA-Z0-9./=, ]", lambda match: f"#{ord(match[0])};", names[key])
        yield f'  {ids[key]}["{escaped_name}<br>{_node_status(node)}"]'
        if color := _FILL_COLORS.get(_node_status(node)):
            yield f"  style {ids[key]} fill:{color},color:#000"
    for edge in diagram.edges:
        arrow = f"-.->|{', '.join(labels)}|" if (labels := _edge_labels(edge)) else "-->"
        yield f"  {ids[edge.source]} {arrow} {ids[edge.target]}"


def _node_ids(diagram: Diagram) -> dict[str, str]:
    return {key: f"n{index}" for index, key in enumerate(diagram.nodes)}


def _node_names(diagram: Diagram) -> dict[str, str]:
    """Includes the namespace only if the graph spans several."""
    if len({node.namespace for node in diagram.nodes.values()}) > 1:
        return {key: to_single_line(f"{node.namespace}/{node.name}") for key, node in diagram.nodes.items()}
    return {key: to_single_line(node.name) for key, node in diagram.nodes.items()}


def _node_status(node: DiagramNode) -> str:
    return node.task.status.phase.value if node.task else "selector" if node.is_selector else "missing"


def _edge_labels(edge: DiagramEdge) -> list[str]:
    return _EDGE_TYPE_LABELS.get(edge.type, []) + (["optional"] if edge.optional else [])
