"""Keeps a JSON Schema's references from costing the operator unbounded time and memory.

Without references, a validator visits each pair of subschema and value at most once. With them, a schema of
a few hundred bytes can make it visit the same pairs billions of times.
"""

from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

MAX_REPEATS = 1000

_COMBINING_KEYWORDS = ("allOf", "anyOf", "oneOf", "not", "if", "then", "else")
_DEPENDENT_KEYWORDS = ("dependentSchemas", "dependencies")
_ITEM_KEYWORDS = ("items", "prefixItems", "additionalItems", "unevaluatedItems", "contains")
_EXTRA_PROPERTY_KEYWORDS = ("additionalProperties", "unevaluatedProperties")

_Location = tuple[object, ...]
"""Identifies a part of the value by the `id` of its container and its key there."""


def iter_references(node: Any, *, nested: bool = False) -> Iterator[str]:
    """Yields every local `$ref`. Raises a ValueError for a reference that this module cannot resolve."""
    if isinstance(node, list):
        for child in node:
            yield from iter_references(child, nested=True)
    elif isinstance(node, dict):
        for key, child in node.items():
            if not isinstance(child, str):
                yield from iter_references(child, nested=True)
            elif key == "$ref" and (child == "#" or child.startswith("#/")):
                yield child
            elif key in ("$ref", "$dynamicRef", "$recursiveRef") or (key == "$id" and nested):
                raise ValueError(f"{key} {child[:80]!r} is not supported; use a $ref such as '#/$defs/name'")


def is_too_costly_to_validate(schema: dict[str, Any], value: Any) -> bool:
    """Walks every subschema that could apply, as a validator might, and counts the repeats."""
    visited: set[tuple[int, _Location]] = set()
    stack: list[tuple[Any, Any, _Location]] = [(schema, value, ())]
    repeats = 0
    while stack and repeats <= MAX_REPEATS:
        node, value, location = stack.pop()
        if isinstance(node, dict):
            repeats += (id(node), location) in visited
            visited.add((id(node), location))
            stack += ((child, value, location) for child in _same_value_subschemas(node, schema))
            stack += ((child, value[key], (id(value), key)) for child, key in _child_subschemas(node, value))
            if isinstance(value, dict) and "propertyNames" in node:
                stack += ((node["propertyNames"], key, (id(value), key, "name")) for key in value)
    return repeats > MAX_REPEATS


def _same_value_subschemas(node: dict[str, Any], root: Any) -> Iterator[Any]:
    """Yields the subschemas that apply to the same value as `node` does."""
    if isinstance(reference := node.get("$ref"), str):
        yield _resolve_pointer(reference, root)
    for keyword in _COMBINING_KEYWORDS:
        yield from _as_list(node.get(keyword))
    for keyword in _DEPENDENT_KEYWORDS:
        yield from _as_dict(node.get(keyword)).values()


def _child_subschemas(node: dict[str, Any], value: Any) -> Iterator[tuple[Any, Any]]:
    """Yields the subschemas that apply to an item or a property of the value, each with its index or key."""
    if isinstance(value, list):
        for keyword in _ITEM_KEYWORDS:
            declared = node.get(keyword)
            per_item = declared if isinstance(declared, list) else _as_list(declared) * len(value)
            yield from zip(per_item, range(len(value)), strict=False)
    elif isinstance(value, dict):
        named, patterned = _as_dict(node.get("properties")), _as_dict(node.get("patternProperties")).values()
        others = [node[keyword] for keyword in _EXTRA_PROPERTY_KEYWORDS if keyword in node]
        for key in value:
            yield from ((child, key) for child in (*([named[key]] if key in named else others), *patterned))


def _as_list(node: Any) -> list[Any]:
    return node if isinstance(node, list) else ([] if node is None else [node])


def _as_dict(node: Any) -> dict[str, Any]:
    return node if isinstance(node, dict) else {}


def _resolve_pointer(pointer: str, node: Any) -> Any:
    for step in unquote(pointer).split("/")[1:]:
        children = {str(i): item for i, item in enumerate(node)} if isinstance(node, list) else _as_dict(node)
        node = children.get(step.replace("~1", "/").replace("~0", "~"))
    return node
