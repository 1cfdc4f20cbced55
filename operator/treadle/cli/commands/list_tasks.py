"""`treadle list` prints Tasks as a table, or as JSON, YAML or names."""

from typing import Annotated

from typer import Option

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.cluster.selection import TaskSelection
from treadle.cli.errors import EXIT_USAGE, fail
from treadle.cli.input.completion import complete_phases, complete_type_names
from treadle.cli.input.options import NoHeadersOption, OutputOption
from treadle.cli.render.output import OutputFormat
from treadle.cli.render.terminal import print_stderr, print_table


def list_tasks(
    selection: TaskSelection,
    cluster: ClusterOptions,
    types: Annotated[
        list[str] | None, Option("--type", "-t", help="Filter by type.", autocompletion=complete_type_names)
    ] = None,
    phases: Annotated[
        list[str] | None, Option("--phase", help="Filter by phase.", autocompletion=complete_phases)
    ] = None,
    scope: Annotated[str | None, Option(help="Filter by scope.")] = None,
    creator: Annotated[str | None, Option(help="Filter by the user who created the Task.")] = None,
    output: OutputOption = None,
    no_headers: NoHeadersOption = False,
) -> None:
    """List Tasks.

    --type and --phase can be repeated, and then match any of their values.
    """
    from treadle.cli.render.task_table import build_task_table
    from treadle.client import AsyncClient
    from treadle.client.filters import SearchCriteria

    phases = [phase.capitalize() for value in phases for phase in value.split(",")] if phases else None
    criteria: SearchCriteria = {"task_type": types, "phase": phases, "scope": scope, "creator": creator}
    if selection.names and any(criteria.values()):
        fail("Task names cannot be combined with --type, --phase, --scope or --creator.", EXIT_USAGE)

    async def print_list(client: AsyncClient) -> None:
        if output and output is not OutputFormat.WIDE:
            await selection.fetch_and_print(client, output, criteria)
        elif tasks := await selection.fetch_tasks(client, criteria):
            rows = build_task_table(tasks, with_namespaces=selection.all_namespaces, wide=bool(output))
            print_table(rows, no_headers=no_headers)
        else:
            print_stderr(selection.not_found_message(client))

    cluster.run_with_client(print_list)
