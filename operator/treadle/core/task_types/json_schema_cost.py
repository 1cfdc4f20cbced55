"""Keeps a JSON Schema's references from costing the operator unbounded time and memory.

Without references a validator looks at each pair of subschema and value at most once. With them, a few
hundred bytes can send it over the same pairs billions of times.
"""

from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

MAX_REPEATS = 1000

_ON_THE_VALUE = ("allOf", "anyOf", "oneOf", "not", "if", "then", "else")
_ON_THE_VALUE_BY_KEY = ("dependentSchemas", "dependencies")
_ON_ITEMS = ("items", "prefixItems", "additionalItems", "unevaluatedItems", "contains")
_ON_OTHER_PROPERTIES = ("additionalProperties", "unevaluatedProperties")

_Place = tuple[object, ...]


def references(node: Any, *, nested: bool = False) -> Iterator[str]:
    """Raises a ValueError at one whose target only the validator could work out."""
    if isinstance(node, list):
        for child in node:
            yield from references(child, nested=True)
    elif isinstance(node, dict):
        for key, child in node.items():
            if not isinstance(child, str):
                yield from references(child, nested=True)
            elif key == "$ref" and (child == "#" or child.startswith("#/")):
                yield child
            elif key in ("$ref", "$dynamicRef", "$recursiveRef") or (key == "$id" and nested):
                raise ValueError(f"{key} {child[:80]!r} is not supported; use a $ref such as '#/$defs/name'")


def is_too_costly(schema: dict[str, Any], value: Any) -> bool:
    """Walks every subschema that could apply, as a validator might, and counts the repeats."""
    seen: set[tuple[int, _Place]] = set()
    ahead: list[tuple[Any, Any, _Place]] = [(schema, value, ())]
    repeats = 0
    while ahead and repeats <= MAX_REPEATS:
        node, value, place = ahead.pop()
        if isinstance(node, dict):
            repeats += (id(node), place) in seen
            seen.add((id(node), place))
            ahead += ((child, value, place) for child in _in_place(node, schema))
            ahead += ((child, value[key], (id(value), key)) for child, key in _within(node, value))
            if isinstance(value, dict) and "propertyNames" in node:
                ahead += ((node["propertyNames"], key, (id(value), key, "name")) for key in value)
    return repeats > MAX_REPEATS


def _in_place(node: dict[str, Any], root: Any) -> Iterator[Any]:
    if isinstance(reference := node.get("$ref"), str):
        yield _resolve(reference, root)
    for keyword in _ON_THE_VALUE:
        yield from _listed(node.get(keyword))
    for keyword in _ON_THE_VALUE_BY_KEY:
        yield from _mapping(node.get(keyword)).values()


def _within(node: dict[str, Any], value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, list):
        for keyword in _ON_ITEMS:
            stated = node.get(keyword)
            one_each = stated if isinstance(stated, list) else _listed(stated) * len(value)
            yield from zip(one_each, range(len(value)), strict=False)
    elif isinstance(value, dict):
        named, patterned = _mapping(node.get("properties")), _mapping(node.get("patternProperties")).values()
        others = [node[keyword] for keyword in _ON_OTHER_PROPERTIES if keyword in node]
        for key in value:
            yield from ((child, key) for child in (*([named[key]] if key in named else others), *patterned))


def _listed(stated: Any) -> list[Any]:
    return stated if isinstance(stated, list) else [stated] * (stated is not None)


def _mapping(stated: Any) -> dict[str, Any]:
    return stated if isinstance(stated, dict) else {}


def _resolve(pointer: str, node: Any) -> Any:
    for step in unquote(pointer).split("/")[1:]:
        named = {str(i): item for i, item in enumerate(node)} if isinstance(node, list) else _mapping(node)
        node = named.get(step.replace("~1", "/").replace("~0", "~"))
    return node
