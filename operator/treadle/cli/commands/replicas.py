"""The commands for the operator's replicas: replicas, cordon and uncordon."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

from typer import Argument, echo

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.input.completion import complete_replica_names
from treadle.cli.input.options import OPERATOR_NAMESPACE, NoHeadersOption, OutputOption, namespace_option
from treadle.cli.render.output import OutputFormat, print_json_or_yaml
from treadle.cli.render.terminal import StatusCell, format_age, print_stderr, print_table, to_single_line

if TYPE_CHECKING:
    from treadle.client.replicas import ReplicaStatus

_TABLE_HEADER = ("NAME", "STATUS", "HEARTBEAT", "AGE", "SERVES", "QUEUES")
_MAX_QUEUES_SHOWN = 3

_OperatorNamespaceOption = Annotated[str, namespace_option("The operator's namespace.", "--lease-namespace")]
_ReplicaArgument = Annotated[str, Argument(help="The replica's name.", autocompletion=complete_replica_names)]


@dataclass(frozen=True)
class OperatorClusterOptions(ClusterOptions):
    """The cluster options of commands for which `-n` means the operator's namespace."""

    namespace: _OperatorNamespaceOption = OPERATOR_NAMESPACE


def show_replicas(
    cluster: OperatorClusterOptions, output: OutputOption = None, no_headers: NoHeadersOption = False
) -> None:
    """List the operator's replicas and the queues that each one owns."""
    from treadle.client.replicas import list_replicas

    replicas = cluster.run_with_client(lambda client: list_replicas(client.kube, cluster.namespace))
    now = datetime.now(UTC)
    if output and output.is_json_or_yaml:
        print_json_or_yaml([_replica_to_json(replica, now) for replica in replicas], output)
    elif not replicas:
        print_stderr(f"No replicas found in namespace {cluster.namespace}. Use -n to look in another one.")
    elif output is OutputFormat.NAME:
        echo("\n".join(to_single_line(replica.name) for replica in replicas))
    else:
        rows = [_replica_row(replica, now, wide=bool(output)) for replica in replicas]
        print_table([_TABLE_HEADER, *rows], no_headers=no_headers)


def cordon_replica(cluster: OperatorClusterOptions, name: _ReplicaArgument) -> None:
    """Move a replica's queues to the other replicas. It takes no queue until it is uncordoned."""
    from treadle.client import AsyncClient
    from treadle.client.replicas import list_replicas, request_cordon

    async def cordon_and_check(client: AsyncClient) -> None:
        await request_cordon(client.kube, name, cluster.namespace)
        echo(to_single_line(f"replica/{name} cordoned"))
        now, replicas = datetime.now(UTC), await list_replicas(client.kube, cluster.namespace)
        if all(_replica_state(replica, now) != "Ready" for replica in replicas):
            print_stderr("warning: No replica is left to take its queues. No Task will start or be updated.")

    cluster.run_with_client(cordon_and_check)


def uncordon_replica(cluster: OperatorClusterOptions, name: _ReplicaArgument) -> None:
    """Allow a cordoned replica to own queues again."""
    from treadle.client.replicas import request_uncordon

    cluster.run_with_client(lambda client: request_uncordon(client.kube, name, cluster.namespace))
    echo(to_single_line(f"replica/{name} uncordoned"))


def _replica_state(replica: "ReplicaStatus", now: datetime) -> str:
    return "Silent" if not replica.is_live(now) else "Cordoned" if replica.cordoned else "Ready"


def _replica_row(replica: "ReplicaStatus", now: datetime, *, wide: bool) -> tuple[object, ...]:
    queues = replica.queues if wide else replica.queues[:_MAX_QUEUES_SHOWN]
    more = f" and {hidden} more" if (hidden := len(replica.queues) - len(queues)) else ""
    return (
        replica.name,
        StatusCell(_replica_state(replica, now)),
        replica.renewed_at and format_age(now - replica.renewed_at),
        replica.started_at and format_age(now - replica.started_at),
        ",".join(replica.namespaces) or "all",
        ",".join(queues) + more,
    )


def _replica_to_json(replica: "ReplicaStatus", now: datetime) -> dict[str, object]:
    from treadle.core.status.messages import format_time

    return {
        "name": replica.name,
        "status": _replica_state(replica, now),
        "cordoned": replica.cordoned,
        "startedAt": replica.started_at and format_time(replica.started_at),
        "renewedAt": replica.renewed_at and format_time(replica.renewed_at),
        "namespaces": list(replica.namespaces),
        "queues": list(replica.queues),
    }
