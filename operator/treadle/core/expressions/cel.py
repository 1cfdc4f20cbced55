"""CEL expressions from JSON to JSON, bounded in length, depth, steps and memory."""

import re
import sys
from collections.abc import Collection, Mapping
from functools import cache, lru_cache
from typing import Any

from treadle.api.limits import MAX_EXPRESSION_BYTES, truncate
from treadle.core.expressions.budget import OverBudgetError, StepBudget, charge_steps

VARIABLES = ("params", "state", "values", "task", "deps", "stages")

_MAX_SYNTAX_DEPTH = 400
_TYPE_NAMES = (
    "bool",
    "bytes",
    "double",
    "google",
    "int",
    "list",
    "map",
    "null_type",
    "string",
    "type",
    "uint",
)
_MACROS = ("all", "exists", "exists_one", "filter", "map")
_BINDING = re.compile(rf"\b(?:{'|'.join(_MACROS)})\s*\(\s*(\w+)")


class ExpressionError(Exception):
    pass


class Expression:
    def __init__(self, text: str) -> None:
        from celpy.celparser import CELParseError

        from treadle.core.expressions.functions import FUNCTIONS

        if len(text.encode()) > MAX_EXPRESSION_BYTES:
            raise ExpressionError(f"is over the limit of 2 KiB ({MAX_EXPRESSION_BYTES} bytes)")
        try:
            syntax = _environment().compile(text)
        except CELParseError as error:
            raise ExpressionError(
                f"is not CEL: line {error.line}, column {error.column} is unexpected"
            ) from None
        if _depth(syntax) > _MAX_SYNTAX_DEPTH:
            raise ExpressionError("is nested too deeply")
        self._text, self._syntax = text, syntax
        self._program = _environment().program(syntax, functions=FUNCTIONS)

    def check_names(self, variables: Collection[str]) -> None:
        """The library notices an unknown name only when it comes to evaluate it."""
        from celpy.evaluation import base_functions

        def names(*rules: str) -> list[str]:
            nodes = (node for rule in rules for node in self._syntax.find_data(rule))
            return [child for node in nodes for child in node.children if isinstance(child, str)]

        known = {*variables, *_TYPE_NAMES, *_BINDING.findall(self._text)}
        if unknown := [name for name in names("ident") if name not in known]:
            raise ExpressionError(f"has no variable {unknown[0]}; there are {', '.join(variables)}")
        for name in names("ident_arg", "member_dot_arg"):
            if name not in base_functions and name not in (*_MACROS, "has", "dyn"):
                raise ExpressionError(f"has no function {name}")

    def evaluate(self, variables: Mapping[str, Any], budget: StepBudget) -> Any:
        """Raises ExpressionError, or OverBudgetError."""
        from celpy.adapter import json_to_cel

        def work() -> Any:
            given = {name: json_to_cel(value) for name, value in used.items()}
            return _plain(self._program.evaluate(given))

        used = {name: value for name, value in variables.items() if uses_variable(self._text, name)}
        try:
            return budget.run(work)
        except (ExpressionError, OverBudgetError):
            raise
        except Exception as error:
            # The library lets many kinds through, and after its message it quotes every variable.
            said = str(error.args[0] if error.args else repr(error)).partition(" (in activation")[0]
            raise ExpressionError(f"failed: {truncate(said, 300)}") from None


def compile_expression(text: str, budget: StepBudget) -> Expression:
    """Parsing is on the budget too, since 2 KiB can take most of a second."""
    _environment()
    return budget.run(lambda: _remembered(text))


def uses_variable(text: str, variable: str) -> bool:
    return re.search(rf"\b{variable}\b", text) is not None


_remembered = lru_cache(maxsize=256)(Expression)


@cache
def _environment() -> Any:
    """Imported and built on first use: it takes a third of a second, and most installations never need it."""
    import celpy

    import treadle.core.expressions.functions  # noqa: F401 - so that no budget cuts its import short

    limit = sys.getrecursionlimit()
    environment = celpy.Environment()
    # It sets a limit of its own, which may be lower than the operator's.
    sys.setrecursionlimit(max(limit, sys.getrecursionlimit()))
    # The parser builds its scanners on first use, which should be on nobody's budget.
    environment.compile("[{'a': -1.5}].map(x, x.a > 0 && !f(x['a']) ? 1u + 2 * 3 : null)")
    return environment


def _depth(syntax: Any) -> int:
    depth, level = 0, [syntax]
    while level := [child for node in level for child in getattr(node, "children", ())]:
        depth += 1
    return depth


def _plain(value: Any) -> Any:
    from celpy import celtypes

    from treadle.core.expressions.functions import BYTES_A_LINE

    if isinstance(value, Exception):
        raise value
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise ExpressionError("gives a map with a key that is not a string, which JSON cannot hold")
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, celtypes.BoolType | bool):
        return bool(value)
    if isinstance(value, celtypes.TimestampType | celtypes.DurationType):
        return str(value)
    if isinstance(value, str):
        charge_steps(len(value) // BYTES_A_LINE)
    for kind in (int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is not None:
        raise ExpressionError("gives a value that JSON cannot hold")
    return None
