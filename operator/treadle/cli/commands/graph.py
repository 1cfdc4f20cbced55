"""`treadle graph` draws the dependencies and triggers between Tasks."""

from enum import StrEnum
from typing import Annotated

from typer import Option, echo

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.cluster.selection import TaskSelection
from treadle.cli.render.terminal import print_stderr


class GraphFormat(StrEnum):
    TEXT = "text"
    DOT = "dot"
    MERMAID = "mermaid"


def show_graph(
    selection: TaskSelection,
    cluster: ClusterOptions,
    output: Annotated[GraphFormat, Option("--output", "-o", help="The output format.")] = GraphFormat.TEXT,
) -> None:
    """Draw the dependencies and triggers between Tasks.

    With names or a selector, the graph shows those Tasks and everything upstream and downstream of them.
    """
    from treadle.cli.render.graph import render_dot, render_mermaid, render_text_tree
    from treadle.client import AsyncClient
    from treadle.core.dependencies.diagram import Diagram, DiagramNode

    async def read_diagram(client: AsyncClient) -> Diagram:
        diagram = Diagram.from_tasks(
            await TaskSelection(all_namespaces=selection.all_namespaces).fetch_tasks(client)
        )
        if not (selection.names or selection.selector):
            return diagram.without_isolated_nodes()
        tasks = await selection.fetch_tasks(client)
        return diagram.lineage(DiagramNode(task.metadata.namespace, task.metadata.name).id for task in tasks)

    diagram = cluster.run_with_client(read_diagram)
    if output is GraphFormat.TEXT and not diagram.nodes:
        print_stderr("No Tasks found." if selection.selector else "No Task depends on or triggers another.")
        return
    render = {"text": render_text_tree, "dot": render_dot, "mermaid": render_mermaid}[output]
    echo("\n".join(render(diagram)))
