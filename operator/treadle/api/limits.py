"""Limits on users' JSON, which a CRD schema cannot express."""

import json
from typing import Any

MAX_JSON_BYTES = 64 * 1024
MAX_JSON_DEPTH = 64
MAX_EXPRESSION_BYTES = 2048
MAX_STAGES_BYTES = 128 * 1024
# Each of: a run's stage results, its dependencies' results, and a list of items.
MAX_GATHERED_BYTES = 256 * 1024
MAX_MESSAGE_LENGTH = 1024
MAX_VARIABLE_BYTES = 4096
# A result file: a result and a state at their limits, with room for indentation and escapes.
MAX_OUTPUT_BYTES = 512 * 1024


def compact_json(value: Any, *, sort_keys: bool = False) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"), sort_keys=sort_keys)


def json_size(value: Any) -> int:
    return len(compact_json(value).encode())


def check_json_limits(value: Any, limit: int = MAX_JSON_BYTES) -> Any:
    """Returns `value`, or raises a ValueError that names the limit it is over."""
    _check_parts(value, MAX_JSON_DEPTH)
    try:
        size = json_size(value)
    except ValueError:
        raise ValueError("holds NaN, infinity or text that is not Unicode, which JSON cannot") from None
    if size > limit:
        raise ValueError(
            f"is {size} bytes, over the limit of {limit // 1024} KiB ({limit} bytes); "
            "store the data elsewhere and pass a reference"
        )
    return value


def as_env_value(value: Any) -> str | None:
    """A short scalar as the text of an environment variable."""
    if not isinstance(value, str | int | float):
        return None
    text = value if isinstance(value, str) else compact_json(value)
    return text if "\0" not in text and len(text.encode()) <= MAX_VARIABLE_BYTES else None


def truncate(text: str, limit: int = MAX_MESSAGE_LENGTH) -> str:
    """Text for people, cut with a visible mark, and storable whatever it was."""
    text = text.encode(errors="replace").decode()
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _check_parts(value: Any, levels: int) -> None:
    if isinstance(value, dict | list):
        if levels == 0:
            raise ValueError(f"is nested more deeply than the limit of {MAX_JSON_DEPTH} levels; flatten it")
        for child in value.values() if isinstance(value, dict) else value:
            _check_parts(child, levels - 1)
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:
        # The API server would round it, or refuse the whole write.
        raise ValueError("holds a number too large for 64 bits; write it as a string")
