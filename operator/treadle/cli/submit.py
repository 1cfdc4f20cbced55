"""The command that makes a Task."""

from datetime import UTC, datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from treadle.cli import completion
from treadle.cli.common import USAGE, Cluster, Context, Kubeconfig, Namespace, fail, note, reporting_errors
from treadle.cli.habits import BareDryRun
from treadle.cli.output import Format, Output, print_tasks, reference
from treadle.cli.schedules import Cron, Every, Rrule, TimeZone, first_runs, schedule_from
from treadle.cli.selection import Selection, bare_name

if TYPE_CHECKING:
    from treadle.client import AsyncClient, Draft

commands = typer.Typer()

_TIME = "A time such as 2030-01-31T09:00:00Z, or a duration from now."


class DryRun(StrEnum):
    NONE = "none"
    CLIENT = "client"
    SERVER = "server"


@commands.command(cls=BareDryRun)
def submit(
    task_type: Annotated[
        str, typer.Argument(metavar="TYPE", help="The TaskType.", autocompletion=completion.type_names)
    ],
    name: Annotated[str | None, typer.Option(help="Default: a generated one.")] = None,
    params: Annotated[
        list[str] | None,
        typer.Option("--param", "--params", "-p", help="KEY=VALUE, a JSON object or @FILE. May be repeated."),
    ] = None,
    labels: Annotated[
        list[str] | None, typer.Option("--label", "-l", help="KEY=VALUE. May be repeated.")
    ] = None,
    wait: Annotated[bool, typer.Option("--wait", "-w", help="Wait for the run to end.")] = False,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Wait, and print the run's log.")] = False,
    wait_timeout: Annotated[str | None, typer.Option(help="Give up waiting after this long.")] = None,
    dry_run: Annotated[
        DryRun, typer.Option(help="Only print the manifest. With =server, the API server checks it too.")
    ] = DryRun.NONE,
    run_at: Annotated[str | None, typer.Option(help=f"Start no earlier. {_TIME}")] = None,
    start_by: Annotated[str | None, typer.Option(help="Start no later.")] = None,
    finish_by: Annotated[str | None, typer.Option(help="Stop at this time.")] = None,
    every: Every = None,
    cron: Cron = None,
    rrule: Rrule = None,
    on_demand: Annotated[bool, typer.Option("--on-demand", help="Run only when asked or triggered.")] = False,
    time_zone: TimeZone = None,
    misfire: Annotated[str | None, typer.Option(help="For missed slots: RunOnce, Skip or CatchUp.")] = None,
    jitter: Annotated[str | None, typer.Option(help="Delay each run by a part of this.")] = None,
    after: Annotated[
        list[str] | None,
        typer.Option(
            help="A Task that must succeed first. May be repeated.", autocompletion=completion.task_names
        ),
    ] = None,
    for_each: Annotated[int | None, typer.Option(help="Run a pooled type for so many items.")] = None,
    priority: Annotated[str | None, typer.Option(help="Low, LongRunning, Normal, High or a number.")] = None,
    cost: Annotated[str | None, typer.Option(help="Tiny, Normal, Large, ExtraLarge or a number.")] = None,
    timeout: Annotated[str | None, typer.Option(help="The running time of one attempt.")] = None,
    max_attempts: Annotated[int | None, typer.Option(help="Attempts in one run.")] = None,
    ttl: Annotated[
        str | None,
        typer.Option(help="Delete it this long after it finishes. Default: 1d, or with --name, never."),
    ] = None,
    scopes: Annotated[
        list[str] | None, typer.Option("--scope", help="What it belongs to. May be repeated.")
    ] = None,
    suspend: Annotated[bool, typer.Option("--suspend", help="Start nothing until it is resumed.")] = False,
    output: Output = None,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Make a Task."""
    from treadle.cli.values import read_duration, read_labels, read_params, read_time, read_value
    from treadle.client import task

    if (wait or follow) and dry_run is not DryRun.NONE:
        fail("--dry-run makes nothing to wait for. Leave out --wait and --follow.", USAGE)
    if wait_timeout and not (wait or follow):
        fail("--wait-timeout needs --wait or --follow.", USAGE)
    patience = read_duration(wait_timeout, "--wait-timeout") if wait_timeout else None
    now = datetime.now(UTC)
    times = {"run_at": run_at, "start_by": start_by, "finish_by": finish_by}
    fields: dict[str, Any] = {
        **{
            key: read_time(text, f"--{key.replace('_', '-')}", now)
            for key, text in times.items()
            if text is not None
        },
        "name": name,
        "labels": read_labels(labels or ()),
        "schedule": schedule_from(
            every, cron, rrule, on_demand=on_demand, time_zone=time_zone, misfire=misfire, jitter=jitter
        ),
        "depends_on": [bare_name(each) for each in after] if after else None,
        "for_each": None if for_each is None else {"count": for_each},
        "priority": priority and read_value(priority),
        "cost": cost and read_value(cost),
        "timeout": timeout,
        "max_attempts": max_attempts,
        "ttl_after_finished": ttl,
        "scopes": scopes,
        "suspend": suspend or None,
    }
    with reporting_errors():
        stated = {key: value for key, value in fields.items() if value is not None}
        draft = task(task_type, read_params(params or ()) or None, **stated).named()
    if draft.spec.schedule:
        first_runs(draft.spec.manifest(), 1, now)

    cluster = Cluster(namespace, kubeconfig, context)
    if dry_run is not DryRun.NONE:
        manifest = _manifest(draft, namespace)
        if dry_run is DryRun.SERVER:
            manifest = cluster.run(lambda client: _checked(client, manifest))
        print_tasks([manifest], output or Format.YAML, single=True)
        return

    async def work(client: "AsyncClient") -> int:
        from treadle.cli.waiting import Waiter

        made = (await client.schedule(draft)).metadata.name
        if not output:
            (note if follow else typer.echo)(f"{reference(made)} created")
        await _warn_of_missing_type(client, task_type)
        if wait or follow:
            return await Waiter(cluster, Selection([made]), patience, output=output, follow=follow).run(
                client
            )
        if output:
            print_tasks(await Selection([made]).bodies(client), output, single=True)
        return 0

    raise typer.Exit(cluster.run(work))


def _manifest(draft: "Draft", namespace: str | None) -> dict[str, Any]:
    from treadle.api.names import API_VERSION

    about = {"name": draft.name, "namespace": namespace, "labels": draft.labels}
    return {
        "apiVersion": API_VERSION,
        "kind": "Task",
        "metadata": {key: value for key, value in about.items() if value},
        "spec": draft.spec.model_dump(mode="json", by_alias=True, exclude_defaults=True),
    }


async def _checked(client: "AsyncClient", manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest as it was, so that it can go into Git."""
    from treadle.client import TaskExistsError
    from treadle.kube.client import ConflictError
    from treadle.kube.resources import TASKS

    placed = manifest | {"metadata": manifest["metadata"] | {"namespace": client.namespace}}
    try:
        await client.kube.create(TASKS, placed, dry_run=True)
    except ConflictError as error:
        raise TaskExistsError(str(error)) from None
    await _warn_of_missing_type(client, manifest["spec"]["taskType"])
    return manifest


async def _warn_of_missing_type(client: "AsyncClient", name: str) -> None:
    from treadle.kube.client import KubeError, NotFoundError
    from treadle.kube.resources import TASK_TYPES

    try:
        await client.kube.get(TASK_TYPES.path(client.namespace, name))
    except KubeError as error:
        # Somebody who may write Tasks need not be allowed to read types.
        if isinstance(error, NotFoundError):
            note(f"warning: There is no TaskType {name} in namespace {client.namespace}. The Task will wait.")
