"""Tests the limits on a TaskType's `paramsSchema`."""

import pytest

from tests.unit.builders import make_task_type


@pytest.mark.parametrize(
    "schema",
    [
        {"$ref": "other.json"},
        {"$ref": "#anchor"},
        {"items": {"$dynamicRef": "#a"}},
        {"not": {"$id": "inner"}},
    ],
    ids=str,
)
def test_a_schema_may_only_reference_its_own_parts(schema):
    assert "is not supported; use a $ref such as" in make_task_type(paramsSchema=schema).error


def build_nested_object(levels, leaf):
    return {"a": build_nested_object(levels - 1, leaf)} if levels else leaf


RECURSIVE = {"type": "object", "properties": {"a": {"$ref": "#"}}}
DOUBLING = {f"d{i}": {"allOf": [{"$ref": f"#/$defs/d{i + 1}"}] * 2} for i in range(60)} | {"d60": {}}


@pytest.mark.parametrize(
    "schema",
    [{"$defs": DOUBLING, "$ref": "#/$defs/d0"}, {"anyOf": [RECURSIVE | {"required": ["a"]}, RECURSIVE]}],
    ids=["doubling", "branching recursion"],
)
def test_params_that_would_take_too_long_to_validate_are_rejected(schema):
    assert "would repeat over 1000 steps" in make_task_type(paramsSchema=schema).schema.find_errors(
        build_nested_object(60, 1), "spec.params"
    )


def test_recursive_and_shared_definitions_work_on_large_params():
    assert (
        make_task_type(paramsSchema=RECURSIVE).schema.find_errors(build_nested_object(60, {}), "spec.params")
        is None
    )
    assert (
        make_task_type(paramsSchema=RECURSIVE).schema.find_errors(build_nested_object(2, 1), "spec.params")
        == 'spec.params.a.a: 1 is not of type "object"'
    )
    rows = {"$defs": {"n": {"type": "integer"}}, "properties": {"rows": {"items": {"$ref": "#/$defs/n"}}}}
    assert make_task_type(paramsSchema=rows).schema.find_errors({"rows": [1] * 5000}, "spec.params") is None
