"""Tests the search for strongly connected components."""

from hypothesis import given
from hypothesis import strategies as st

from treadle.core.dependencies.cycles import strongly_connected_components


@given(st.dictionaries(st.integers(0, 7), st.lists(st.integers(0, 7), max_size=3)))
def test_components_are_the_sets_of_nodes_that_reach_each_other(edges):
    def reachable_from(node):
        found = {node}
        while more := {successor for known in found for successor in edges.get(known, ())} - found:
            found |= more
        return found

    for component in strongly_connected_components(range(8), lambda node: edges.get(node, ())):
        assert set(component) == {
            other for other in reachable_from(component[0]) if component[0] in reachable_from(other)
        }
