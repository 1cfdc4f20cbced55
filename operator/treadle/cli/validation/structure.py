"""What the API server does with a CRD's schema: drops nulls, refuses unknown fields, runs CEL rules."""

import difflib
import json
import re
from collections.abc import Iterator
from datetime import datetime
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jsonschema_rs

from treadle.api import durations
from treadle.api.fields import RESOURCE_NAME_PATTERN
from treadle.api.limits import compact_json, truncate
from treadle.api.openapi import Schema
from treadle.cli.input.kubectl_yaml import Place

_KINDS = {
    "string": "text",
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "array": "a list",
    "object": "a map",
}
_NAME_HINT = "must be lower-case letters, digits, '-' and '.', with a letter or digit at each end"


class Fault(NamedTuple):
    place: Place
    what: str

    def __str__(self) -> str:
        path = "".join(
            f"[{step}]" if isinstance(step, int) else f".{truncate(step, 80)}" for step in self.place
        )
        return f"{path[1:]}: {self.what}" if path else self.what


class Structure:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._validator = jsonschema_rs.Draft7Validator(schema, validate_formats=True, offline=True)

    def check(self, body: dict[str, Any]) -> tuple[dict[str, Any], list[Fault]]:
        """The body as it would be stored, and why it would not be."""
        faults: list[Fault] = []
        kept = _pruned(body, self._schema, (), faults)
        malformed = [self._described(error) for error in self._validator.iter_errors(kept)]
        return kept, faults + malformed + list(_broken_rules(kept, self._schema, (), malformed))

    def _described(self, error: jsonschema_rs.ValidationError) -> Fault:
        *route, keyword = error.schema_path
        place, node = tuple(error.instance_path), self._schema
        for step in route:
            node = node[str(step)]
        shown = truncate(compact_json(error.instance), 60)
        if keyword == "type":
            timed = any(
                rule["message"] == durations.HINT for rule in node.get("x-kubernetes-validations", ())
            )
            quote = node["type"] == "string" and isinstance(error.instance, int | float) and not timed
            wanted = durations.HINT if timed else f"must be {_KINDS[node['type']]}"
            return Fault(place, f"{wanted}, not {shown}" + ("; put it in quotes" if quote else ""))
        if keyword == "enum":
            choices = ", ".join(compact_json(choice).strip('"') for choice in node["enum"])
            return Fault(place, f"must be one of {choices}, not {shown}")
        if keyword == "format":
            return Fault(place, f"must be an RFC 3339 time such as 2030-01-01T12:00:00Z, not {shown}")
        if keyword == "pattern" and node["pattern"] == RESOURCE_NAME_PATTERN:
            return Fault(place, f"{_NAME_HINT}, not {shown}")
        said = error.message
        return Fault(place, said if len(said) <= 200 else f"{said[:60]}…{said[-140:]}")


def _children(value: Any, schema: Schema) -> Iterator[tuple[Any, Any, Schema]]:
    """Those that the schema describes, each with its key or index."""
    if isinstance(value, list) and "items" in schema:
        yield from ((index, item, schema["items"]) for index, item in enumerate(value))
    elif isinstance(value, dict):
        for key, item in value.items():
            if child := schema.get("properties", {}).get(key, schema.get("additionalProperties")):
                yield key, item, child


def _pruned(value: Any, schema: Schema, place: Place, faults: list[Fault]) -> Any:
    known = {
        key: _pruned(item, child, (*place, key), faults) for key, item, child in _children(value, schema)
    }
    if isinstance(value, list) and "items" in schema:
        return list(known.values())
    if not isinstance(value, dict):
        return value
    others = {key: item for key, item in value.items() if key not in known}
    if "properties" in schema and "x-kubernetes-preserve-unknown-fields" not in schema:
        for key in others:
            like = difflib.get_close_matches(key, schema["properties"], n=1, cutoff=0.7)
            faults.append(
                Fault((*place, key), "unknown field" + (f"; did you mean {like[0]}?" if like else ""))
            )
        others = {}
    return {key: item for key, item in known.items() if item is not None} | others


def _broken_rules(value: Any, schema: Schema, place: Place, malformed: list[Fault]) -> Iterator[Fault]:
    # A rule takes for granted that all under it is of the right type.
    if not any(fault.place[: len(place)] == place for fault in malformed):
        for rule in schema.get("x-kubernetes-validations", ()):
            if not _holds(rule["rule"], *_seen_by(rule["rule"], value, schema)):
                yield Fault((*place, *rule.get("fieldPath", "").split(".")[1:]), rule["message"])
                if not isinstance(value, dict):
                    break
        if keys := schema.get("x-kubernetes-list-map-keys"):
            identities = [[item.get(key) for key in keys] for item in value]
            for index, identity in enumerate(identities):
                if identity in identities[:index]:
                    yield Fault((*place, index, keys[0]), f"{identity[0]} is used twice; each needs its own")
    for key, item, child in _children(value, schema):
        yield from _broken_rules(item, child, (*place, key), malformed)


def _seen_by(rule: str, value: Any, schema: Schema) -> tuple[str, tuple[str, ...]]:
    """As JSON, only what the rule reads, so that like manifests share a verdict. Then which are times."""
    if not (isinstance(value, dict) and "properties" in schema):
        return json.dumps(value), ()
    read = {field: value[field] for field in re.findall(r"self\.(\w+)", rule) if field in value}
    times = tuple(field for field in read if schema["properties"][field].get("format") == "date-time")
    return json.dumps(read), times


@lru_cache(maxsize=4096)
def _holds(rule: str, text: str, times: tuple[str, ...]) -> bool:
    from celpy.adapter import json_to_cel
    from celpy.evaluation import CELEvalError

    value = json.loads(text)
    try:
        for field in times:
            value[field] = datetime.fromisoformat(value[field].upper())
        return bool(_program(rule).evaluate({"self": json_to_cel(value)}))
    except (CELEvalError, TypeError, ValueError):
        # The API server, too, refuses what a rule cannot be worked out for.
        return False


@cache
def _program(rule: str) -> Any:
    return _environment().program(_environment().compile(rule))


@cache
def _environment() -> Any:
    import celpy

    return celpy.Environment()
