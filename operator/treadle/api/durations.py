"""Parses and formats durations such as `500ms`, `90s`, `1h30m` and `7d`."""

import re
from datetime import timedelta

_UNITS = {
    "d": timedelta(days=1),
    "h": timedelta(hours=1),
    "m": timedelta(minutes=1),
    "s": timedelta(seconds=1),
    "ms": timedelta(milliseconds=1),
}
_TERM = r"([0-9]+(?:[.][0-9]+)?)(ms|s|m|h|d)"

PATTERN = f"^(?:{_TERM})+$"
FORMAT_ERROR = "must be a duration such as 500ms, 90s, 1h30m or 7d"
MAX_DURATION = timedelta(days=3650)


def parse_duration(text: str) -> timedelta:
    if not re.fullmatch(PATTERN, text):
        raise ValueError(FORMAT_ERROR)
    seconds = sum(float(count) * _UNITS[unit].total_seconds() for count, unit in re.findall(_TERM, text))
    if seconds > MAX_DURATION.total_seconds():
        raise ValueError(f"must be at most {format_duration(MAX_DURATION)}")
    return timedelta(seconds=seconds)


def format_duration(duration: timedelta) -> str:
    """Formats a duration. It is rounded up to a millisecond, so that a positive one stays positive."""
    remaining = -(-duration // _UNITS["ms"]) * _UNITS["ms"]
    terms = []
    for unit, size in _UNITS.items():
        count, remaining = divmod(remaining, size)
        if count:
            terms.append(f"{count}{unit}")
    return "".join(terms) or "0s"
