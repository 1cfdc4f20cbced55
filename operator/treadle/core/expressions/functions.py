"""In place of the library's own, the CEL functions that could do unbounded work in one line of Python.

Several of its operators are Python's, which repeat and format strings where CEL allows only numbers.
"""

import operator
import re
from collections.abc import Callable
from typing import Any

import re2
from celpy import celtypes

from treadle.api.limits import MAX_GATHERED_BYTES
from treadle.core.expressions.budget import charge_steps

# Counting what is built as steps is what bounds memory.
BYTES_A_LINE = 4
_MATCH_STEPS_A_LINE = 10
_LONGEST_TIME = 64
_DURATION = re.compile(r"[-+]?(?:[0-9]*+(?:[.][0-9]*+)?[a-z]++)++")

_REGEX_OPTIONS = re2.Options()
_REGEX_OPTIONS.max_mem = 256 * 1024
_REGEX_OPTIONS.log_errors = False


def _add(left: Any, right: Any) -> Any:
    if all(isinstance(side, str | bytes | list) for side in (left, right)):
        if (size := len(left) + len(right)) > MAX_GATHERED_BYTES:
            raise MemoryError("it builds a value that is too large")
        charge_steps(size if isinstance(left, list) else size // BYTES_A_LINE)
    return operator.add(left, right)


def _of_numbers(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def checked(left: Any, right: Any) -> Any:
        if any(isinstance(side, str | bytes | list) for side in (left, right)):
            raise TypeError("no such overload")
        return operation(left, right)

    return checked


def _copying(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def converted(value: Any) -> Any:
        if isinstance(value, list | dict) or (convert is celtypes.BytesType and isinstance(value, int)):
            raise TypeError("no such overload")
        result = convert(value)
        charge_steps(len(result) // BYTES_A_LINE)
        return result

    return converted


def _of_time(convert: Callable[[Any], Any], pattern: re.Pattern[str] | None = None) -> Callable[[Any], Any]:
    def converted(value: Any) -> Any:
        if isinstance(value, str) and (
            len(value) > _LONGEST_TIME or (pattern and not pattern.fullmatch(value))
        ):
            raise ValueError("not a time or a duration")
        return convert(value)

    return converted


def _matches(text: str, pattern: str) -> Any:
    charge_steps(len(pattern) * 10)
    regex = re2.compile(str(pattern), _REGEX_OPTIONS)
    charge_steps(regex.programsize * (len(text) + 10) // _MATCH_STEPS_A_LINE)
    return celtypes.BoolType(regex.search(str(text)) is not None)


def _refused(*_: Any) -> Any:
    raise TypeError("no such overload")


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "_+_": _add,
    "_*_": _of_numbers(operator.mul),
    "_%_": _of_numbers(operator.mod),
    "string": _copying(celtypes.StringType),
    "bytes": _copying(celtypes.BytesType),
    # The library adds these two conversions, which copy.
    "list": _refused,
    "map": _refused,
    "timestamp": _of_time(celtypes.TimestampType),
    "duration": _of_time(celtypes.DurationType, _DURATION),
    "matches": _matches,
}
