"""Finds the cycles in a directed graph with Tarjan's algorithm.

The search is iterative, because a chain of dependencies can be longer than Python's recursion limit.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

N = TypeVar("N", bound=Hashable)


def strongly_connected_components(
    roots: Iterable[N], successors: Callable[[N], Iterable[N]]
) -> Iterator[list[N]]:
    """Groups the nodes that are reachable from `roots` into sets whose nodes can all reach one another."""
    low_link: dict[N, int] = {}
    assigned: set[N] = set()
    stack: list[N] = []
    path: list[tuple[N, int, Iterator[N]]] = []

    def visit(node: N) -> None:
        low_link[node] = len(stack)
        path.append((node, len(stack), iter(successors(node))))
        stack.append(node)

    for root in roots:
        if root not in low_link:
            visit(root)
        while path:
            node, index, remaining_successors = path[-1]
            for successor in remaining_successors:
                if successor not in low_link:
                    visit(successor)
                    break
                if successor not in assigned:
                    low_link[node] = min(low_link[node], low_link[successor])
            else:
                path.pop()
                if low_link[node] == index:
                    component, stack[index:] = stack[index:], []
                    assigned.update(component)
                    yield component
                else:
                    low_link[path[-1][0]] = min(low_link[path[-1][0]], low_link[node])
