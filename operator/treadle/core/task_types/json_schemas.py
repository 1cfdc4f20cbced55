"""Validates params and state against a JSON Schema, with no network access and a limit on the work."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import jsonschema_rs

from treadle.api.limits import truncate
from treadle.core.task_types.json_schema_cost import MAX_REPEATS, is_too_costly_to_validate, iter_references

_MAX_ERRORS_SHOWN = 3


class SchemaValidator:
    def __init__(self, schema: dict[str, Any], field: str) -> None:
        """Raises a ValueError if the schema is invalid. `field` is its path, for the message."""
        self._schema = schema
        try:
            self._has_references = bool(list(iter_references(schema)))
        except ValueError as error:
            raise ValueError(f"{field}: {error}") from None
        try:
            # Unlike the default regex engine, this one runs in linear time.
            regex_options = jsonschema_rs.RegexOptions()
            self._validator = jsonschema_rs.validator_for(schema, offline=True, pattern_options=regex_options)
        except jsonschema_rs.ValidationError as error:
            raise ValueError(_format_error(field, error)) from None

    def find_errors(self, value: Mapping[str, Any], field: str) -> str | None:
        """Returns a message about the first few errors in the value, or None if it is valid."""
        if self._has_references and is_too_costly_to_validate(self._schema, value):
            advice = "nest it less deeply, or simplify the references in the schema"
            return f"{field}: validating it would repeat over {MAX_REPEATS} steps; {advice}"
        errors = islice(self._validator.iter_errors(value), _MAX_ERRORS_SHOWN)
        return "; ".join(_format_error(field, error) for error in errors) or None


def _format_error(root: str, error: jsonschema_rs.ValidationError) -> str:
    path = ".".join(map(str, (root, *error.instance_path)))
    # The message starts with the offending value, which may be long, and ends with what is wrong.
    message = error.message if len(error.message) <= 200 else f"{error.message[:60]}…{error.message[-140:]}"
    return f"{truncate(path, 100)}: {message}"
