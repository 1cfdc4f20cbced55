"""Field types shared by the resources. Each carries both its Python check and its CRD schema."""

from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BeforeValidator,
    Field,
    PlainSerializer,
    WithJsonSchema,
)

from treadle.api import durations
from treadle.api.limits import MAX_EXPRESSION_BYTES, check_json_limits

COSTS = {"Tiny": 1, "Normal": 2, "Large": 4, "ExtraLarge": 10}
PRIORITIES = {"Low": 1, "LongRunning": 40, "Normal": 50, "High": 100}
MAX_COST = 10_000
MAX_PRIORITY = 1_000_000

_EARLIEST, _LATEST = datetime(1970, 1, 1, tzinfo=UTC), datetime(9001, 1, 1, tzinfo=UTC)
_DOTTED = r"[A-Za-z_][A-Za-z0-9_]*(\.[A-Za-z_][A-Za-z0-9_]*)*"
_DNS_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"
RESOURCE_NAME_PATTERN = rf"^{_DNS_LABEL}(\.{_DNS_LABEL})*$"


def cel_rule(expression: str, message: str, **more: str) -> dict[str, Any]:
    """One CEL rule for `x-kubernetes-validations`."""
    return {"rule": expression, "message": message, **more}


def _read_duration(value: object) -> timedelta:
    return value if isinstance(value, timedelta) else durations.parse_duration(str(value))


def _positive(duration: timedelta) -> timedelta:
    if not duration:
        raise ValueError("must be longer than zero")
    return duration


def _duration_schema(*rules: dict[str, Any]) -> WithJsonSchema:
    well_formed = cel_rule(f"self.matches('{durations.PATTERN}')", durations.HINT)
    return WithJsonSchema(
        {"type": "string", "maxLength": 32, "x-kubernetes-validations": [well_formed, *rules]}
    )


def _in_utc(time: datetime) -> datetime:
    # The far ends of the calendar overflow as soon as a zone or a duration is applied.
    if not _EARLIEST <= time < _LATEST:
        raise ValueError("must be in the years 1970 to 9000")
    return time.astimezone(UTC)


def _level_reader(names: dict[str, int]) -> BeforeValidator:
    def read(value: object) -> object:
        if isinstance(value, str) and value not in names:
            raise ValueError(f"must be {', '.join(names)} or an integer")
        return names[value] if isinstance(value, str) else value

    return BeforeValidator(read)


def _level_schema(names: dict[str, int], lowest: int, highest: int) -> WithJsonSchema:
    check = cel_rule(
        f"type(self) == int ? self >= {lowest} && self <= {highest} : self in {list(names)}",
        f"must be {', '.join(names)} or an integer from {lowest} to {highest}",
    )
    # A CRD may not hold `x-levels`, the same check in plain JSON Schema; the generator keeps it for others.
    plain = [{"enum": list(names)}, {"type": "integer", "minimum": lowest, "maximum": highest}]
    return WithJsonSchema(
        {"x-kubernetes-int-or-string": True, "x-kubernetes-validations": [check], "x-levels": plain}
    )


Duration = Annotated[
    timedelta, BeforeValidator(_read_duration), PlainSerializer(durations.format_duration), _duration_schema()
]
PositiveDuration = Annotated[
    Duration,
    AfterValidator(_positive),
    _duration_schema(cel_rule("self.matches('[1-9]')", "must be longer than zero")),
]
Time = Annotated[AwareDatetime, AfterValidator(_in_utc)]

Cost = Annotated[int, Field(ge=1, le=MAX_COST), _level_reader(COSTS), _level_schema(COSTS, 1, MAX_COST)]
Priority = Annotated[
    int, Field(ge=0, le=MAX_PRIORITY), _level_reader(PRIORITIES), _level_schema(PRIORITIES, 0, MAX_PRIORITY)
]
MaxAttempts = Annotated[int, Field(ge=1, le=1_000_000)]
WorkerCount = Annotated[int, Field(ge=0, le=1000)]
WorkerCapacity = Annotated[int, Field(ge=1, le=MAX_COST)]

DnsLabel = Annotated[str, Field(max_length=63, pattern=f"^{_DNS_LABEL}$")]
ResourceName = Annotated[str, Field(max_length=253, pattern=RESOURCE_NAME_PATTERN)]
ShortText = Annotated[str, Field(min_length=1, max_length=253)]

Expression = Annotated[str, Field(min_length=1, max_length=MAX_EXPRESSION_BYTES)]
HandlerName = Annotated[str, Field(max_length=253, pattern=f"^{_DOTTED}:{_DOTTED}$")]

_OPEN = {"x-kubernetes-preserve-unknown-fields": True}
JsonValue = Annotated[Any, WithJsonSchema(_OPEN)]
JsonObject = Annotated[dict[str, Any], WithJsonSchema({"type": "object", **_OPEN})]
BoundedObject = Annotated[JsonObject, AfterValidator(check_json_limits)]


class RunnerName(StrEnum):
    JOB = "Job"
    POOL = "Pool"
    EXTERNAL = "External"


class OnWorkerLoss(StrEnum):
    RESTART = "Restart"
    RESCHEDULE = "Reschedule"
    SUSPEND = "Suspend"
    CLOSE = "Close"
