"""Replaces the CEL library's functions that could do unbounded work in one line of Python.

The library uses Python's `*` and `%`, which repeat and format strings, although CEL allows only numbers.
"""

import operator
import re
from collections.abc import Callable
from typing import Any

import re2
from celpy import celtypes

from treadle.api.limits import MAX_COLLECTION_BYTES
from treadle.core.expressions.budget import charge_steps

_Conversion = Callable[[Any], Any]

# Charging steps for the bytes that an expression builds is what limits its memory.
BYTES_PER_STEP = 4
_REGEX_OPERATIONS_PER_STEP = 10
_MAX_TIME_LENGTH = 64
_DURATION = re.compile(r"[-+]?(?:[0-9]*+(?:[.][0-9]*+)?[a-z]++)++")

_REGEX_OPTIONS = re2.Options()
_REGEX_OPTIONS.max_mem = 256 * 1024
_REGEX_OPTIONS.log_errors = False


def _bounded_add(left: Any, right: Any) -> Any:
    if all(isinstance(side, str | bytes | list) for side in (left, right)):
        if (size := len(left) + len(right)) > MAX_COLLECTION_BYTES:
            raise MemoryError("it builds a value that is too large")
        charge_steps(size if isinstance(left, list) else size // BYTES_PER_STEP)
    return operator.add(left, right)


def _restrict_to_numbers(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def checked(left: Any, right: Any) -> Any:
        if any(isinstance(side, str | bytes | list) for side in (left, right)):
            raise TypeError("no such overload")
        return operation(left, right)

    return checked


def _bound_conversion(convert: _Conversion) -> _Conversion:
    def checked(value: Any) -> Any:
        if isinstance(value, list | dict) or (convert is celtypes.BytesType and isinstance(value, int)):
            raise TypeError("no such overload")
        result = convert(value)
        charge_steps(len(result) // BYTES_PER_STEP)
        return result

    return checked


def _bound_time_parser(convert: _Conversion, pattern: re.Pattern[str] | None = None) -> _Conversion:
    def checked(value: Any) -> Any:
        is_text = isinstance(value, str)
        if is_text and (len(value) > _MAX_TIME_LENGTH or (pattern and not pattern.fullmatch(value))):
            raise ValueError("not a time or a duration")
        return convert(value)

    return checked


def _bounded_matches(text: str, pattern: str) -> Any:
    charge_steps(len(pattern) * 10)
    regex = re2.compile(str(pattern), _REGEX_OPTIONS)
    charge_steps(regex.programsize * (len(text) + 10) // _REGEX_OPERATIONS_PER_STEP)
    return celtypes.BoolType(regex.search(str(text)) is not None)


def _reject_call(*_: Any) -> Any:
    raise TypeError("no such overload")


FUNCTION_OVERRIDES: dict[str, Callable[..., Any]] = {
    "_+_": _bounded_add,
    "_*_": _restrict_to_numbers(operator.mul),
    "_%_": _restrict_to_numbers(operator.mod),
    "string": _bound_conversion(celtypes.StringType),
    "bytes": _bound_conversion(celtypes.BytesType),
    # These two conversions are not part of CEL, and would copy their argument.
    "list": _reject_call,
    "map": _reject_call,
    "timestamp": _bound_time_parser(celtypes.TimestampType),
    "duration": _bound_time_parser(celtypes.DurationType, _DURATION),
    "matches": _bounded_matches,
}
