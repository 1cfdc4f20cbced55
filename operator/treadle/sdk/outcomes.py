"""The values that a handler can return or raise, and their conversion to a report.

A report is the JSON data that a command would write to its result file.
"""

import json
import traceback
from dataclasses import KW_ONLY, asdict, dataclass, is_dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from treadle.api.limits import check_json_limits, truncate

Report = dict[str, Any]


@dataclass(frozen=True)
class Result:
    """The result of a handler, together with requests about the future of its Task.

    Return this instead of a plain value when you need more than a result, for example
    `treadle.Result({"sent": 3}, state={"cursor": 17})`.
    """

    value: Any = None
    """The result of the run: JSON data, a pydantic model or a dataclass, of at most 64 KiB as JSON."""
    _: KW_ONLY
    state: Any = None
    """The state for the next run: a dict or a model, of at most 64 KiB as JSON. None keeps the current
    state."""
    run_at: datetime | None = None
    """If set, the Task runs again at this time. The datetime must have a time zone."""
    schedule: Any = None
    """A new schedule for the Task, in the format of `spec.schedule`, such as `{"interval": "5m"}`. It
    applies until `spec.schedule` is edited."""
    suspend: bool = False
    """If true, the Task is suspended after this run. Resuming it starts another run."""
    delete: bool = False
    """If true, the Task is deleted after this run."""


class UnrecoverableError(Exception):
    """Raise this to fail the run immediately, even if it has attempts left.

    The exception's message becomes the Task's `status.error`.
    """


class RetryableError(Exception):
    """Raise this to fail the attempt and choose when the next one starts.

    Pass either `at`, a datetime with a time zone, or `after`, a timedelta or a number of seconds. With
    neither, the TaskType's `backoff` applies. As with any other exception, the attempt counts towards
    `maxAttempts`.
    """

    def __init__(
        self, message: str, *, at: datetime | None = None, after: timedelta | float | None = None
    ) -> None:
        super().__init__(message)
        if at is not None and after is not None:
            raise TypeError("RetryableError accepts either `at` or `after`, but not both")
        if after is not None:
            at = datetime.now(UTC) + (after if isinstance(after, timedelta) else timedelta(seconds=after))
        self.at = _require_time_zone(at, "at") if at else None


def build_success_report(returned: Any) -> Report:
    """Returns the report for a handler's return value. Raises ValueError if a part of it cannot be stored."""
    result = returned if isinstance(returned, Result) else Result(returned)
    report = {
        "result": to_storable_json(result.value, "result"),
        "state": to_storable_json(result.state, "state"),
        "runAt": _require_time_zone(result.run_at, "run_at").isoformat() if result.run_at else None,
        "schedule": to_storable_json(result.schedule, "schedule"),
        "suspend": bool(result.suspend) or None,
        "delete": bool(result.delete) or None,
    }
    if not isinstance(report["state"], dict | None):
        raise ValueError("state must be a dict or a model")
    return {key: value for key, value in report.items() if value is not None}


def build_exception_report(error: BaseException) -> Report:
    """Returns the report for an exception that a handler raised."""
    if isinstance(error, UnrecoverableError):
        return build_failure_report(str(error), retry=False)
    if isinstance(error, RetryableError):
        return build_failure_report(str(error), retry=error.at.isoformat() if error.at else True)
    return build_failure_report(format_exception(error))


def build_failure_report(message: str, *, retry: bool | str = True) -> Report:
    """Returns the report of a failed attempt. `retry` is whether to retry, or an RFC 3339 time to do so."""
    return {"error": {"message": truncate(message) or "The handler failed.", "retry": retry}}


def format_exception(error: BaseException) -> str:
    """Returns the type and the message of an exception, without its traceback."""
    return "".join(traceback.format_exception_only(error)).strip()


def to_storable_json(value: Any, name: str) -> Any:
    """Converts `value` to JSON data within the size limits, or raises a ValueError that mentions `name`."""
    if value is None:
        return None
    try:
        data = json.loads(json.dumps(value, default=_encode_model))
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not JSON: {error}") from None
    try:
        return check_json_limits(data)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None


def _encode_model(value: Any) -> Any:
    """Converts a pydantic model or a dataclass for `json.dumps`."""
    if hasattr(type(value), "model_dump"):
        return value.model_dump(mode="json", by_alias=True)
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    raise TypeError(f"it holds a value of type {type(value).__name__}; use JSON types or pydantic models")


def _require_time_zone(time: datetime, name: str) -> datetime:
    if not isinstance(time, datetime) or time.tzinfo is None:
        raise ValueError(f"{name} must be a datetime with a time zone, such as datetime.now(UTC)")
    return time
