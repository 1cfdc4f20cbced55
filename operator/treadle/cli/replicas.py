"""The commands for the operator's replicas."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from treadle.cli import completion
from treadle.cli.common import Cluster, Context, Kubeconfig, checked_namespace, note
from treadle.cli.output import Format, NoHeaders, Output, print_data
from treadle.cli.terminal import State, one_line, span, table

if TYPE_CHECKING:
    from treadle.client import AsyncClient
    from treadle.client.replicas import ReplicaStatus

commands = typer.Typer()

_HOME = "treadle-system"
_QUEUES_SHOWN = 3

Home = Annotated[
    str,
    typer.Option(
        "--namespace",
        "--lease-namespace",
        "-n",
        help="Where the operator is installed.",
        callback=checked_namespace,
        autocompletion=completion.namespaces,
    ),
]
Replica = Annotated[
    str, typer.Argument(help="The replica, as `replicas` lists it.", autocompletion=completion.replica_names)
]


@commands.command()
def replicas(
    output: Output = None,
    no_headers: NoHeaders = False,
    namespace: Home = _HOME,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """List the operator's replicas, and the queues that each owns."""
    from treadle.client.replicas import list_replicas

    found = Cluster(namespace, kubeconfig, context).run(lambda client: list_replicas(client.kube, namespace))
    now = datetime.now(UTC)
    if output and output.is_data:
        print_data([_data(replica, now) for replica in found], output)
    elif not found:
        note(f"No replicas found in namespace {namespace}. If the operator is installed elsewhere, pass -n.")
    elif output is Format.NAME:
        typer.echo("\n".join(one_line(replica.name) for replica in found))
    else:
        header = [] if no_headers else [("NAME", "STATUS", "HEARTBEAT", "AGE", "SERVES", "QUEUES")]
        typer.echo(table([*header, *(_row(replica, now, wide=bool(output)) for replica in found)]))


@commands.command()
def cordon(
    name: Replica, namespace: Home = _HOME, context: Context = None, kubeconfig: Kubeconfig = None
) -> None:
    """Have a replica hand its queues to the others, and take none."""
    from treadle.client.replicas import cordon, list_replicas

    async def work(client: "AsyncClient") -> None:
        await cordon(client.kube, name, namespace)
        typer.echo(one_line(f"replica/{name} cordoned"))
        now = datetime.now(UTC)
        if all(_status(replica, now) != "Ready" for replica in await list_replicas(client.kube, namespace)):
            note("warning: No replica is left to take its queues. Nothing will be started or recorded.")

    Cluster(namespace, kubeconfig, context).run(work)


@commands.command()
def uncordon(
    name: Replica, namespace: Home = _HOME, context: Context = None, kubeconfig: Kubeconfig = None
) -> None:
    """Let a cordoned replica take queues again."""
    from treadle.client.replicas import uncordon

    Cluster(namespace, kubeconfig, context).run(lambda client: uncordon(client.kube, name, namespace))
    typer.echo(one_line(f"replica/{name} uncordoned"))


def _status(replica: "ReplicaStatus", now: datetime) -> str:
    return "Silent" if not replica.is_live(now) else "Cordoned" if replica.cordoned else "Ready"


def _row(replica: "ReplicaStatus", now: datetime, *, wide: bool) -> tuple[object, ...]:
    shown = replica.queues if wide else replica.queues[:_QUEUES_SHOWN]
    more = f" and {hidden} more" if (hidden := len(replica.queues) - len(shown)) else ""
    return (
        replica.name,
        State(_status(replica, now)),
        replica.renewed_at and span(now - replica.renewed_at),
        replica.started_at and span(now - replica.started_at),
        ",".join(replica.namespaces) or "all",
        ",".join(shown) + more,
    )


def _data(replica: "ReplicaStatus", now: datetime) -> dict[str, object]:
    from treadle.core.status.messages import format_time

    return {
        "name": replica.name,
        "status": _status(replica, now),
        "cordoned": replica.cordoned,
        "startedAt": replica.started_at and format_time(replica.started_at),
        "renewedAt": replica.renewed_at and format_time(replica.renewed_at),
        "namespaces": list(replica.namespaces),
        "queues": list(replica.queues),
    }
