"""`treadle health`."""

from enum import StrEnum
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from treadle.cli.common import (
    USAGE,
    AllNamespaces,
    Cluster,
    Context,
    Kubeconfig,
    LeaseNamespace,
    Namespace,
    fail,
    reporting_errors,
)
from treadle.cli.output import Format, print_data

commands = typer.Typer()

_NO_REPORT = 3


class ReportFormat(StrEnum):
    JSON = "json"
    YAML = "yaml"


class _SlipsGiveNoReport(TyperCommand):
    """The usual 2 for a wrong command line would be taken for an Error."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except Exception as error:
            if getattr(error, "exit_code", None) == USAGE:
                vars(error)["exit_code"] = _NO_REPORT
            raise


@commands.command(cls=_SlipsGiveNoReport)
def health(
    namespace: Namespace = None,
    all_namespaces: AllNamespaces = False,
    output: Annotated[ReportFormat | None, typer.Option("--output", "-o", help="Default: text.")] = None,
    window: Annotated[str, typer.Option(help="How far back finished runs count.")] = "1h",
    lease_namespace: LeaseNamespace = "treadle-system",
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Report how the work is going. Exits 0 for OK, 1 for Warning, 2 for Error, and 3 with no report."""
    import asyncio

    from treadle.api.durations import parse_duration
    from treadle.cli.health_facts import read_facts
    from treadle.cli.render.health_report import format_health_report
    from treadle.core.health.report import build_health_report

    try:
        length = parse_duration(window)
    except ValueError as error:
        fail(f"--window {error}", _NO_REPORT)
    cluster = Cluster(namespace, kubeconfig, context)
    try:
        with reporting_errors():
            facts = asyncio.run(read_facts(cluster, lease_namespace, length, everywhere=all_namespaces))
    except typer.Exit:
        # The usual 1 would be taken for a Warning.
        raise typer.Exit(_NO_REPORT) from None
    report = build_health_report(facts)
    if output:
        print_data(report.model_dump(mode="json", by_alias=True), Format(output))
    else:
        typer.echo(format_health_report(report, with_namespaces=all_namespaces))
    raise typer.Exit(report.level.rank)
