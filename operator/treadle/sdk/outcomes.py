"""What a handler may return or raise, and the report that each becomes."""

import json
import traceback
from dataclasses import KW_ONLY, asdict, dataclass, is_dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from treadle.api.limits import check_json_limits, truncate

Report = dict[str, Any]


@dataclass(frozen=True)
class Result:
    """Return this in place of a plain value to say more than the result."""

    value: Any = None
    _: KW_ONLY
    state: Any = None
    """A dict or a model for the next run. None leaves the state as it is."""
    run_at: datetime | None = None
    """Run the Task again at this time."""
    schedule: Any = None
    """The Task's schedule from now on, as in its spec: `{"interval": "5m"}`."""
    suspend: bool = False
    """Hold the Task. Resuming it starts another run."""
    delete: bool = False
    """Delete the Task."""


class UnrecoverableError(Exception):
    """Fails the run now, whatever attempts are left."""


class RetryableError(Exception):
    """Fails the attempt, like any exception, and says when to make the next."""

    def __init__(
        self, message: str, *, at: datetime | None = None, after: timedelta | float | None = None
    ) -> None:
        super().__init__(message)
        if at is not None and after is not None:
            raise TypeError("give RetryableError either `at` or `after`")
        if after is not None:
            at = datetime.now(UTC) + (after if isinstance(after, timedelta) else timedelta(seconds=after))
        self.at = _zoned(at, "at") if at else None


def report_of_return(returned: Any) -> Report:
    try:
        return storable_report(returned)
    except ValueError as error:
        return failure(f"What the handler returned cannot be stored: {error}")


def storable_report(returned: Any) -> Report:
    """Raises a ValueError that says which part cannot be stored."""
    said = returned if isinstance(returned, Result) else Result(returned)
    report = {
        "result": storable(said.value, "result"),
        "state": storable(said.state, "state"),
        "runAt": _zoned(said.run_at, "run_at").isoformat() if said.run_at else None,
        "schedule": storable(said.schedule, "schedule"),
        "suspend": bool(said.suspend) or None,
        "delete": bool(said.delete) or None,
    }
    if not isinstance(report["state"], dict | None):
        raise ValueError("state must be a dict or a model")
    return {key: value for key, value in report.items() if value is not None}


def report_of_error(error: BaseException) -> Report:
    if isinstance(error, UnrecoverableError):
        return failure(str(error), retry=False)
    if isinstance(error, RetryableError):
        return failure(str(error), retry=error.at.isoformat() if error.at else True)
    return failure(describe(error))


def failure(message: str, *, retry: bool | str = True) -> Report:
    return {"error": {"message": truncate(message) or "The handler failed.", "retry": retry}}


def describe(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip()


def storable(value: Any, what: str) -> Any:
    """`value` as plain JSON within the limits, or a ValueError that says why it is not."""
    if value is None:
        return None
    try:
        plain = json.loads(json.dumps(value, default=_plain))
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{what} is not JSON: {error}") from None
    try:
        return check_json_limits(plain)
    except ValueError as error:
        raise ValueError(f"{what} {error}") from None


def _plain(value: Any) -> Any:
    if hasattr(type(value), "model_dump"):
        return value.model_dump(mode="json", by_alias=True)
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    raise TypeError(f"it holds a value of type {type(value).__name__}; use JSON's types, or pydantic models")


def _zoned(time: datetime, what: str) -> datetime:
    if not isinstance(time, datetime) or time.tzinfo is None:
        raise ValueError(f"{what} must be a datetime with a time zone, such as datetime.now(UTC)")
    return time
