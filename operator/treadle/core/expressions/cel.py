"""Compiles CEL expressions and evaluates them on JSON values, with limits on size, steps and memory."""

import re
import sys
from collections.abc import Collection, Mapping
from functools import cache, lru_cache
from typing import Any

from treadle.api.limits import MAX_EXPRESSION_BYTES, truncate
from treadle.core.expressions.budget import OverBudgetError, StepBudget, charge_steps

EXPRESSION_VARIABLES = ("params", "state", "values", "task", "deps", "stages")

_MAX_SYNTAX_DEPTH = 400
_SCALAR_TYPES = ("bool", "bytes", "double", "int", "null_type", "string", "uint")
_TYPE_NAMES = (*_SCALAR_TYPES, "google", "list", "map", "type")
_MACROS = ("all", "exists", "exists_one", "filter", "map")
_MACRO_VARIABLE = re.compile(rf"\b(?:{'|'.join(_MACROS)})\s*\(\s*(\w+)")


class ExpressionError(Exception):
    """The message is written to follow the path of the field that has the expression."""


class Expression:
    """A compiled CEL expression."""

    def __init__(self, text: str) -> None:
        from celpy.celparser import CELParseError

        from treadle.core.expressions.functions import FUNCTION_OVERRIDES

        if len(text.encode()) > MAX_EXPRESSION_BYTES:
            raise ExpressionError(f"is over the limit of 2 KiB ({MAX_EXPRESSION_BYTES} bytes)")
        try:
            syntax = _get_environment().compile(text)
        except CELParseError as error:
            position = f"line {error.line}, column {error.column}"
            raise ExpressionError(f"is not CEL: {position} has a syntax error") from None
        if _syntax_depth(syntax) > _MAX_SYNTAX_DEPTH:
            raise ExpressionError("is nested too deeply")
        self._text, self._syntax = text, syntax
        self._program = _get_environment().program(syntax, functions=FUNCTION_OVERRIDES)

    def check_names(self, variables: Collection[str]) -> None:
        """Rejects unknown variables and functions, which the library notices only during evaluation."""
        from celpy.evaluation import base_functions

        def names_in(*rules: str) -> list[str]:
            nodes = (node for rule in rules for node in self._syntax.find_data(rule))
            return [child for node in nodes for child in node.children if isinstance(child, str)]

        known = {*variables, *_TYPE_NAMES, *_MACRO_VARIABLE.findall(self._text)}
        if unknown := [name for name in names_in("ident") if name not in known]:
            raise ExpressionError(f"has no variable {unknown[0]}; the variables are {', '.join(variables)}")
        for name in names_in("ident_arg", "member_dot_arg"):
            if name not in base_functions and name not in (*_MACROS, "has", "dyn"):
                raise ExpressionError(f"has no function {name}")

    def evaluate(self, variables: Mapping[str, Any], budget: StepBudget) -> Any:
        """Returns the result as a JSON value. Raises ExpressionError or OverBudgetError."""
        from celpy.adapter import json_to_cel

        def run_program() -> Any:
            activation = {name: json_to_cel(value) for name, value in used.items()}
            return _to_json(self._program.evaluate(activation))

        used = {name: value for name, value in variables.items() if uses_variable(self._text, name)}
        try:
            return budget.run(run_program)
        except (ExpressionError, OverBudgetError):
            raise
        except Exception as error:
            # The library raises many types of exception, and appends every variable to the message.
            message = str(error.args[0] if error.args else repr(error)).partition(" (in activation")[0]
            raise ExpressionError(f"failed: {truncate(message, 300)}") from None


def compile_expression(text: str, budget: StepBudget) -> Expression:
    """Charges parsing to the budget too, because parsing 2 KiB can take almost a second."""
    _get_environment()
    return budget.run(lambda: _compile_cached(text))


def uses_variable(text: str, variable: str) -> bool:
    return re.search(rf"\b{variable}\b", text) is not None


_compile_cached = lru_cache(maxsize=256)(Expression)


@cache
def _get_environment() -> Any:
    """Loads the library on first use, because that takes a third of a second and is often not needed."""
    import celpy

    import treadle.core.expressions.functions  # noqa: F401 - import it now, outside any budget

    limit = sys.getrecursionlimit()
    environment = celpy.Environment()
    # The library sets its own recursion limit, which may be lower than the operator's.
    sys.setrecursionlimit(max(limit, sys.getrecursionlimit()))
    # The parser builds its scanners on first use, which must not be charged to a budget.
    environment.compile("[{'a': -1.5}].map(x, x.a > 0 && !f(x['a']) ? 1u + 2 * 3 : null)")
    return environment


def _syntax_depth(syntax: Any) -> int:
    depth, level = 0, [syntax]
    while level := [child for node in level for child in getattr(node, "children", ())]:
        depth += 1
    return depth


def _to_json(value: Any) -> Any:
    from celpy import celtypes

    from treadle.core.expressions.functions import BYTES_PER_STEP

    if isinstance(value, Exception):
        raise value
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise ExpressionError("returns a map with a key that is not a string, which JSON does not allow")
        return {_to_json(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_to_json(item) for item in value]
    if isinstance(value, celtypes.BoolType | bool):
        return bool(value)
    if isinstance(value, celtypes.TimestampType | celtypes.DurationType):
        return str(value)
    if isinstance(value, str):
        charge_steps(len(value) // BYTES_PER_STEP)
    for json_type in (int, float, str):
        if isinstance(value, json_type):
            return json_type(value)
    if value is not None:
        raise ExpressionError("returns a value that JSON cannot represent")
    return None
