"""Finds what lies on a cycle, by Tarjan's method, without recursion."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

N = TypeVar("N", bound=Hashable)


def strongly_connected_components(
    roots: Iterable[N], successors: Callable[[N], Iterable[N]]
) -> Iterator[list[N]]:
    """The largest sets, among all that `roots` lead to, in which each leads to each."""
    lowest: dict[N, int] = {}
    placed: set[N] = set()
    open_nodes: list[N] = []
    path: list[tuple[N, int, Iterator[N]]] = []

    def enter(node: N) -> None:
        lowest[node] = len(open_nodes)
        path.append((node, len(open_nodes), iter(successors(node))))
        open_nodes.append(node)

    for root in roots:
        if root not in lowest:
            enter(root)
        while path:
            node, place, ahead = path[-1]
            for following in ahead:
                if following not in lowest:
                    enter(following)
                    break
                if following not in placed:
                    lowest[node] = min(lowest[node], lowest[following])
            else:
                path.pop()
                if lowest[node] == place:
                    component, open_nodes[place:] = open_nodes[place:], []
                    placed.update(component)
                    yield component
                else:
                    lowest[path[-1][0]] = min(lowest[path[-1][0]], lowest[node])
