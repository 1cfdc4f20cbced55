"""The options with which `submit` and `next` describe a schedule."""

from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from treadle.cli.errors import EXIT_USAGE, exit_on_error, fail
from treadle.cli.input.values import drop_none_values

if TYPE_CHECKING:
    from treadle.api.task import Task


@dataclass(frozen=True, slots=True)
class ScheduleOptions:
    every: Annotated[str | None, Option("--every", "--interval", help="An interval, such as 5m.")] = None
    cron: Annotated[str | None, Option(help="A cron expression, such as '0 9 * * 1-5'.")] = None
    rrule: Annotated[str | None, Option(help="An RFC 5545 rule, such as 'FREQ=MONTHLY;BYDAY=-1FR'.")] = None
    time_zone: Annotated[str | None, Option(help="The IANA zone of --cron or --rrule. Default: UTC.")] = None

    def build_schedule(self, *, on_demand: bool = False, **modifiers: str | None) -> dict[str, Any] | None:
        """Returns the value of `spec.schedule`, or None if no option asks for a schedule."""
        rules = drop_none_values({"interval": self.every, "cron": self.cron, "rrule": self.rrule})
        rules |= {"on_demand": True} if on_demand else {}
        modifiers = drop_none_values(modifiers | {"time_zone": self.time_zone})
        if len(rules) > 1:
            fail("Pass only one of --every, --cron, --rrule and --on-demand.", EXIT_USAGE)
        if modifiers and not rules:
            option = min(modifiers).replace("_", "-")
            fail(f"--{option} needs a schedule. Pass --every, --cron or --rrule.", EXIT_USAGE)
        return rules | modifiers or None


def preview_runs(spec: dict[str, Any], count: int, now: datetime) -> list[tuple[datetime, "Task"]]:
    """Returns the first runs of a Task that is not stored yet. An invalid schedule ends the command."""
    from treadle.api.task import Task
    from treadle.core.schedules.forecast import upcoming_run_times
    from treadle.core.schedules.slots import ScheduleError

    metadata = {"name": "", "namespace": "", "uid": "", "resourceVersion": "", "generation": 1}
    task = Task.read({"metadata": metadata | {"creationTimestamp": now}, "spec": spec})
    if task.fault:
        fail(task.fault)
    with exit_on_error(ScheduleError):
        return [(time, task) for time in islice(upcoming_run_times(task, now), count)]
