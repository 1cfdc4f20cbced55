"""`treadle describe` prints everything about a Task, including its Events and what it is waiting for."""

from datetime import UTC, datetime

import typer

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.cluster.selection import TaskSelection
from treadle.cli.input.options import OutputOption
from treadle.cli.render.output import OutputFormat
from treadle.cli.render.terminal import print_stderr


def describe_tasks(selection: TaskSelection, cluster: ClusterOptions, output: OutputOption = None) -> None:
    """Show the details of Tasks, and what they are waiting for."""
    from treadle.cli.cluster.related_objects import RelatedObjectReader
    from treadle.cli.render.description import TaskDescription
    from treadle.client import AsyncClient

    async def print_descriptions(client: AsyncClient) -> None:
        if output and output is not OutputFormat.WIDE:
            await selection.fetch_and_print(client, output)
            return
        if not (tasks := await selection.fetch_tasks(client)):
            print_stderr(selection.not_found_message(client))
        reader = RelatedObjectReader(client.kube)
        for index, task in enumerate(tasks):
            description = TaskDescription(task, await reader.read_for(task), datetime.now(UTC), bool(output))
            typer.echo(("\n\n" if index else "") + description.render())

    cluster.run_with_client(print_descriptions)
