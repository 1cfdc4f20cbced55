"""Tests that expressions keep JSON types and cannot use unbounded time or memory."""

import pytest

from treadle.core.expressions.budget import OverBudgetError, StepBudget
from treadle.core.expressions.cel import Expression, ExpressionError


def test_expressions_keep_json_types():
    given = {"state": {"rows": [{"id": 1}, {"id": 2.5}], "word": "é", "nothing": None}}
    found = Expression(
        '[state.rows.map(r, r.id), size(state.word), has(state.gone), state.nothing, "a" + "b", '
        '"ab".matches("b$"), 7 % 4 * 2]'
    ).evaluate(given, StepBudget(100_000))
    assert repr(found) == "[[1, 2.5], 1, False, None, 'ab', True, 6]"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1+" * 1100 + "1", "limit of 2 KiB"),
        ("(" * 1000 + "1" + ")" * 1000, "nested too deeply"),
        ("['abcdefgh']" + ".map(x, x + x)" * 40, "too large"),
        ("n.map(a, n.map(b, n.map(c, n.map(d, 1))))", None),
        ("[n]" + ".map(x, [x, x])" * 40, None),
        ("n.map(a, big + 'x')", None),
        ("size('%900000000s' % 'a')", "overload"),
        ("size('a' * 900000000)", "overload"),
        ("size(bytes(900000000))", "overload"),
        ("big.matches('(.*x){1000}b')", None),
        (f"duration('{'a' * 50}!')", "failed"),
        ("n.map(a, list(big))", "overload"),
    ],
    ids=[
        "long",
        "deep",
        "doubling text",
        "many steps",
        "doubling lists",
        "many copies",
        "format",
        "repeat",
        "zeros",
        "regex",
        "duration",
        "letters",
    ],
)
def test_no_expression_can_stall_the_operator(text, expected):
    with pytest.raises(ExpressionError if expected else OverBudgetError, match=expected):
        Expression(text).evaluate({"n": list(range(100)), "big": "x" * 60_000}, StepBudget(1_000_000))
