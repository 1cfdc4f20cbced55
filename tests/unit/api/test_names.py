"""Tests shortening resource names to label values."""

import re

from hypothesis import given
from hypothesis import strategies as st

from treadle.api.names import to_label_value


@given(st.from_regex(r"[a-z0-9]{40,60}([-.][a-z0-9]){0,90}", fullmatch=True))
def test_any_name_becomes_a_valid_and_distinct_label_value(name):
    assert re.fullmatch(r"[a-z0-9]([-.a-z0-9]{0,61}[a-z0-9])?", to_label_value(name))
    assert to_label_value(name + "a") != to_label_value(name + "b")
