"""Params, messages, labels and times, as people type them."""

import json
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from treadle.api.durations import parse_duration
from treadle.api.limits import truncate
from treadle.cli.common import USAGE, fail
from treadle.cli.input.files import InputFileError, read_option


def read_value(text: str) -> Any:
    """JSON where it is JSON, and otherwise text. So is a number that would change, like 1.10 or 1e3."""
    try:
        value = json.loads(text, parse_constant=int)
    except (ValueError, RecursionError):
        return text
    return value if isinstance(value, str | list | dict) or json.dumps(value) == text else text


def read_params(arguments: Iterable[str]) -> dict[str, Any]:
    """Each is KEY=VALUE, where dots nest, or an object, or @FILE. A later one wins."""
    params: dict[str, Any] = {}
    for argument in arguments:
        if argument.lstrip().startswith(("@", "{")):
            params |= _object(argument, "--param")
            continue
        key, text = _pair(argument, "--param", "KEY=VALUE, a JSON object or @FILE")
        *outer, inner = parts = key.split(".")
        if "" in parts:
            fail(f"--param: the key {key!r} has an empty part; write it as name or outer.inner", USAGE)
        place = params
        for part in outer:
            if not isinstance(place := place.setdefault(part, {}), dict):
                fail(f"--param: {key} cannot be set, because {part} is not an object", USAGE)
        place[inner] = read_value(text)
    return params


def read_message(argument: str) -> Any:
    """A broken object is a slip, and must not be sent as text."""
    return _object(argument, "MESSAGE") if argument.lstrip().startswith(("@", "{")) else read_value(argument)


def read_labels(arguments: Iterable[str]) -> dict[str, str]:
    return dict(_pair(each, "--label", "KEY=VALUE") for argument in arguments for each in argument.split(","))


def read_duration(text: str, option: str) -> timedelta:
    try:
        return parse_duration(text)
    except ValueError as error:
        fail(f"{option} {error}", USAGE)


def read_time(text: str, option: str, now: datetime) -> datetime:
    """A time with its zone, or how long from now."""
    time = None
    with suppress(ValueError):
        time = now + parse_duration(text)
    with suppress(ValueError, OverflowError):
        if (stated := datetime.fromisoformat(text)).tzinfo:
            time = stated.astimezone(UTC)
    if time is None:
        fail(f"{option} must be a time with its zone, as in 2030-01-31T09:00:00Z, or a duration", USAGE)
    return time


def _pair(argument: str, option: str, form: str) -> tuple[str, str]:
    key, equals, value = argument.partition("=")
    if not (key and equals):
        fail(f"{option}: {truncate(repr(argument), 80)} must be {form}", USAGE)
    return key, value


def _object(argument: str, option: str) -> dict[str, Any]:
    try:
        return read_option(argument, option)
    except InputFileError as error:
        fail(str(error))
