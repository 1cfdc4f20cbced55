"""What the work is told and what it may say back, whatever its language and runner."""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, StrictBool, StrictStr

from treadle.api.base import Model
from treadle.api.fields import BoundedObject, JsonObject, Time
from treadle.api.limits import check_json_limits
from treadle.api.schedule import Schedule
from treadle.api.workflow_status import DependencyResults


class AttemptContext(Model):
    """The JSON in `TREADLE_CONTEXT_FILE`."""

    name: str
    namespace: str
    params: JsonObject
    state: JsonObject
    values: JsonObject
    dependencies: DependencyResults
    creator: str
    stage: str | None = None
    run_id: str
    attempt: int
    token: str
    scheduled_at: Time
    deadline: Time
    timeout_seconds: float


def _time(value: object, otherwise: str = "") -> object:
    # pydantic would take a number for seconds since 1970, where the author surely meant a delay.
    with suppress(ValueError):
        if isinstance(value, str) and datetime.fromisoformat(value).tzinfo:
            return value
    raise ValueError(f"must be {otherwise}an RFC 3339 time, such as 2030-01-01T12:00:00Z")


def _time_or_flag(value: object) -> object:
    return value if isinstance(value, bool) else _time(value, "false or ")


class ReportedError(Model):
    message: Annotated[StrictStr, AfterValidator(check_json_limits)] = "The work reported an error."
    retry: Annotated[StrictBool | Time, BeforeValidator(_time_or_flag)] = True


class AttemptReport(Model):
    """The JSON in `TREADLE_RESULT_FILE`."""

    result: Annotated[Any, AfterValidator(check_json_limits)] = None
    state: BoundedObject | None = None
    run_at: Annotated[Time, BeforeValidator(_time)] | None = None
    schedule: Schedule | None = None
    suspend: StrictBool | None = None
    delete: StrictBool | None = None
    error: ReportedError | None = None
