"""The options that make a schedule, and the command that shows what one will do."""

import heapq
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from treadle.cli.common import (
    USAGE,
    AllNamespaces,
    Cluster,
    Context,
    Kubeconfig,
    LabelSelector,
    Namespace,
    fail,
    note,
)
from treadle.cli.output import NoHeaders, Output, print_data
from treadle.cli.selection import Names, Selection
from treadle.cli.terminal import span, table

if TYPE_CHECKING:
    from treadle.api.task import Task

commands = typer.Typer()

Every = Annotated[str | None, typer.Option("--every", "--interval", help="An interval, such as 5m.")]
Cron = Annotated[str | None, typer.Option(help="A cron expression, such as '0 9 * * 1-5'.")]
Rrule = Annotated[str | None, typer.Option(help="An RFC 5545 rule, such as 'FREQ=MONTHLY;BYDAY=-1FR'.")]
TimeZone = Annotated[str | None, typer.Option(help="The IANA zone of --cron or --rrule. Default: UTC.")]


def schedule_from(
    every: str | None, cron: str | None, rrule: str | None, *, on_demand: bool = False, **details: str | None
) -> dict[str, Any] | None:
    kinds = {"interval": every, "cron": cron, "rrule": rrule, "on_demand": on_demand or None}
    kinds = {key: value for key, value in kinds.items() if value is not None}
    details = {key: value for key, value in details.items() if value is not None}
    if len(kinds) > 1:
        fail("Give only one of --every, --cron, --rrule and --on-demand.", USAGE)
    if details and not kinds:
        fail(f"--{min(details).replace('_', '-')} needs a schedule: --every, --cron or --rrule.", USAGE)
    return kinds | details or None


def first_runs(spec: dict[str, Any], count: int, now: datetime) -> tuple["Task", list[datetime]]:
    """Of a Task that is not stored yet. A schedule that is no good ends the command."""
    from treadle.api.task import Task
    from treadle.core.schedules.forecast import upcoming_run_times
    from treadle.core.schedules.slots import ScheduleError

    about = {"name": "", "namespace": "", "uid": "", "resourceVersion": "", "generation": 1}
    task = Task.read({"metadata": about | {"creationTimestamp": now}, "spec": spec})
    if task.fault:
        fail(task.fault)
    try:
        return task, list(islice(upcoming_run_times(task, now), count))
    except ScheduleError as error:
        fail(str(error))


@commands.command("next")
def coming(
    names: Names = None,
    count: Annotated[int, typer.Option("--count", "-c", help="How many runs.", min=1, max=10_000)] = 10,
    every: Every = None,
    cron: Cron = None,
    rrule: Rrule = None,
    time_zone: TimeZone = None,
    selector: LabelSelector = None,
    all_namespaces: AllNamespaces = False,
    output: Output = None,
    no_headers: NoHeaders = False,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Show the coming runs of Tasks, soonest first.

    With --cron, --rrule or --every it tries out a schedule, and needs no cluster.
    """
    now = datetime.now(UTC)
    if schedule := schedule_from(every, cron, rrule, time_zone=time_zone):
        if names or selector:
            fail("Give either Tasks or a schedule to try out.", USAGE)
        task, times = first_runs({"schedule": schedule}, count, now)
        runs = [(time, task) for time in times]
    else:
        selection = Selection.of(names, selector, all_namespaces)
        runs = _soonest(Cluster(namespace, kubeconfig, context).run(selection.tasks), count, now)
    entries = [_entry(time, task, now) for time, task in runs]
    if output and output.is_data:
        print_data([{key: entry[key] for key in ("namespace", "name", "time")} for entry in entries], output)
    elif entries:
        columns = ["namespace"] * all_namespaces + ["name"] * (not schedule) + ["time", "local", "in"]
        columns += ["note"] * any(entry["note"] for entry in entries)
        header = [] if no_headers else [[column.upper() for column in columns]]
        typer.echo(table([*header, *([entry[column] for column in columns] for entry in entries)]))
    else:
        note("No runs are to come.")


def _soonest(tasks: list["Task"], count: int, now: datetime) -> list[tuple[datetime, "Task"]]:
    from treadle.core.schedules.forecast import upcoming_run_times
    from treadle.core.schedules.slots import ScheduleError

    def runs_of(task: "Task") -> Iterator[tuple[datetime, "Task"]]:
        try:
            yield from ((time, task) for time in upcoming_run_times(task, now))
        except ScheduleError as error:
            note(f"warning: Task {task.metadata.name} will not run: spec.{error}")

    return list(islice(heapq.merge(*map(runs_of, tasks), key=lambda run: run[0]), count))


def _entry(time: datetime, task: "Task", now: datetime) -> dict[str, str]:
    from zoneinfo import ZoneInfo

    from treadle.api.task_status import Phase
    from treadle.core.schedules.recurrence import schedule_of
    from treadle.core.status.messages import format_time

    schedule, status = schedule_of(task, task.status), task.status
    zone = ZoneInfo(schedule.time_zone) if schedule and schedule.time_zone else UTC
    held = status.phase in (Phase.SUSPENDED, Phase.BLOCKED)
    return {
        "namespace": task.metadata.namespace,
        "name": task.metadata.name,
        "time": format_time(time),
        "local": f"{time.astimezone(zone):%a %d %b %H:%M:%S %Z}",
        "in": span(time - now) if time > now else "now",
        "note": f"not while it is {status.phase} ({status.reason})" if held else "",
    }
