"""Tests parsing and formatting durations."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from treadle.api.durations import format_duration, parse_duration


@pytest.mark.parametrize(
    ("text", "seconds"), [("500ms", 0.5), ("90s", 90), ("1h30m", 5400), ("7d", 604800), ("1.5m", 90)]
)
def test_valid_durations_are_parsed(text, seconds):
    assert parse_duration(text).total_seconds() == seconds


@pytest.mark.parametrize("text", ["", "5", "5 m", "-1s", "1w", "1s\n", "9" * 30 + "d", "\u0665s"])
def test_invalid_durations_are_rejected(text):
    with pytest.raises(ValueError, match="must be"):
        parse_duration(text)


@given(st.integers(0, 3650 * 86_400_000))
def test_a_formatted_duration_parses_to_the_same_value(milliseconds):
    duration = timedelta(milliseconds=milliseconds)
    assert parse_duration(format_duration(duration)) == duration
