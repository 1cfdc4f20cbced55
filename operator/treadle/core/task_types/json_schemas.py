"""JSON Schemas for params and state, which cannot make the operator fetch anything or search without end."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import jsonschema_rs

from treadle.api.limits import truncate
from treadle.core.task_types.json_schema_cost import MAX_REPEATS, is_too_costly, references

_FAULTS_SHOWN = 3


class SchemaValidator:
    def __init__(self, schema: dict[str, Any], field: str) -> None:
        """Raises a ValueError that names what is wrong with the schema."""
        self._schema = schema
        try:
            self._has_references = bool(list(references(schema)))
        except ValueError as error:
            raise ValueError(f"{field}: {error}") from None
        try:
            self._validator = jsonschema_rs.validator_for(
                schema, offline=True, pattern_options=jsonschema_rs.RegexOptions()
            )
        except jsonschema_rs.ValidationError as error:
            raise ValueError(_describe(field, error)) from None

    def fault(self, value: Mapping[str, Any], field: str) -> str | None:
        if self._has_references and is_too_costly(self._schema, value):
            return (
                f"{field}: checking it would repeat over {MAX_REPEATS} steps; "
                "nest it less deeply, or simplify the references in the schema"
            )
        errors = islice(self._validator.iter_errors(value), _FAULTS_SHOWN)
        return "; ".join(_describe(field, error) for error in errors) or None


def _describe(root: str, error: jsonschema_rs.ValidationError) -> str:
    path = ".".join(map(str, (root, *error.instance_path)))
    # The message starts with the offending value, which may be long; its end says what is wrong.
    message = error.message if len(error.message) <= 200 else f"{error.message[:60]}…{error.message[-140:]}"
    return f"{truncate(path, 100)}: {message}"
