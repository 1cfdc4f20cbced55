"""The commands that look at Tasks."""

from datetime import UTC, datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from treadle.cli import completion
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
from treadle.cli.output import Format, NoHeaders, Output, print_tasks
from treadle.cli.selection import Everything, Name, Names, Selection, bare_name

if TYPE_CHECKING:
    from treadle.client import AsyncClient
    from treadle.client.filters import Criteria

commands = typer.Typer()


class Drawing(StrEnum):
    TEXT = "text"
    DOT = "dot"
    MERMAID = "mermaid"


def _phases() -> list[str]:
    from treadle.api.task_status import Phase

    return list(Phase)


@commands.command("list")
def list_tasks(
    names: Names = None,
    selector: LabelSelector = None,
    types: Annotated[
        list[str] | None,
        typer.Option(
            "--type", "-t", help="Only of this type. May be repeated.", autocompletion=completion.type_names
        ),
    ] = None,
    phases: Annotated[
        list[str] | None,
        typer.Option("--phase", help="Only in this phase. May be repeated.", autocompletion=_phases),
    ] = None,
    scope: Annotated[str | None, typer.Option(help="Only in this scope.")] = None,
    creator: Annotated[str | None, typer.Option(help="Only those that this user made.")] = None,
    all_namespaces: AllNamespaces = False,
    output: Output = None,
    no_headers: NoHeaders = False,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """List Tasks."""
    from treadle.api.task import Task
    from treadle.cli.listing import task_table

    selection = Selection.of(names, selector, all_namespaces)
    wanted = [each.capitalize() for phase in phases for each in phase.split(",")] if phases else None
    criteria: Criteria = {"task_type": types, "phase": wanted, "scope": scope, "creator": creator}
    if names and any(criteria.values()):
        fail("Names cannot go with --type, --phase, --scope or --creator.", USAGE)

    async def work(client: "AsyncClient") -> None:
        bodies = await selection.bodies(client, criteria)
        if output and output is not Format.WIDE:
            print_tasks(bodies, output, single=selection.is_single)
        elif bodies:
            tasks, now = [Task.read(body) for body in bodies], datetime.now(UTC)
            typer.echo(
                task_table(tasks, now, namespaces=all_namespaces, wide=bool(output), header=not no_headers)
            )
        else:
            note(selection.nothing_found(client))

    Cluster(namespace, kubeconfig, context).run(work)


@commands.command()
def describe(
    names: Names = None,
    selector: LabelSelector = None,
    all_namespaces: AllNamespaces = False,
    output: Output = None,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Show where Tasks stand, and what they wait for."""
    from treadle.cli.description import description
    from treadle.cli.surroundings import Surveyor

    selection = Selection.of(names, selector, all_namespaces)

    async def work(client: "AsyncClient") -> None:
        if output and output is not Format.WIDE:
            print_tasks(await selection.bodies(client), output, single=selection.is_single)
            return
        if not (tasks := await selection.tasks(client)):
            note(selection.nothing_found(client))
        surveyor = Surveyor(client.kube)
        for index, task in enumerate(tasks):
            around = await surveyor.around(task)
            typer.echo(
                "\n\n" * bool(index) + description(task, around, datetime.now(UTC), whole=bool(output))
            )

    Cluster(namespace, kubeconfig, context).run(work)


@commands.command()
def logs(
    name: Name,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until the run ends. Waits for one that is to come.")
    ] = False,
    run: Annotated[str | None, typer.Option(help="A run's id, from `describe`. Default: the latest.")] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="Leave a handler's lines as the JSON that they are.")
    ] = False,
    timestamps: Annotated[bool, typer.Option("--timestamps", help="Start each line with its time.")] = False,
    prefix: Annotated[
        bool, typer.Option("--prefix", help="Start each line with its pod and attempt.")
    ] = False,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Print one run's lines, from its Jobs or its pool's workers."""
    from treadle.cli.log_lines import print_log
    from treadle.client.logs import why_no_lines

    async def work(client: "AsyncClient") -> None:
        task = await client.get(bare_name(name))
        if not await print_log(
            client, task, run, follow=follow, raw=raw, timestamps=timestamps, prefix=prefix
        ):
            note(why_no_lines(await client.get(task) if follow else task, run))

    Cluster(namespace, kubeconfig, context).run(work)


@commands.command()
def wait(
    names: Names = None,
    selector: LabelSelector = None,
    everything: Everything = False,
    phase: Annotated[
        str | None,
        typer.Option("--for", help="A phase to wait for, such as Running.", autocompletion=_phases),
    ] = None,
    timeout: Annotated[str | None, typer.Option(help="Give up after this long, such as 10m.")] = None,
    all_namespaces: AllNamespaces = False,
    output: Output = None,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Wait for Tasks' runs to end.

    Exits with 0 if all succeeded, 1 if any did not, and 124 if the time ran out.
    """
    from treadle.api.task_status import Phase
    from treadle.cli.values import read_duration
    from treadle.cli.waiting import Waiter

    if phase is not None and phase.capitalize() not in list(Phase):
        fail(f"--for must be one of {', '.join(Phase)}", USAGE)
    cluster = Cluster(namespace, kubeconfig, context)
    waiter = Waiter(
        cluster,
        Selection.stated(names, selector, all_namespaces, everything),
        None if timeout is None else read_duration(timeout, "--timeout"),
        Phase(phase.capitalize()) if phase else None,
        output,
    )
    raise typer.Exit(cluster.run(waiter.run))


@commands.command()
def graph(
    names: Names = None,
    selector: LabelSelector = None,
    all_namespaces: AllNamespaces = False,
    output: Annotated[Drawing, typer.Option("--output", "-o", help="The form of the output.")] = Drawing.TEXT,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Draw which Tasks wait for and trigger which.

    With names or labels: those Tasks, and all that comes before and after them.
    """
    from treadle.cli import drawings
    from treadle.core.dependencies.diagram import Diagram, DiagramNode

    selection = Selection.of(names, selector, all_namespaces)

    async def work(client: "AsyncClient") -> Diagram:
        whole = Diagram.of(await Selection(all_namespaces=all_namespaces).tasks(client))
        if not (names or selector):
            return whole.linked()
        chosen = await selection.tasks(client)
        return whole.around(DiagramNode(task.metadata.namespace, task.metadata.name).id for task in chosen)

    diagram = Cluster(namespace, kubeconfig, context).run(work)
    if output is Drawing.TEXT and not diagram.nodes:
        note("No Tasks found." if selector else "No Task depends on another, or triggers one.")
        return
    draw = {Drawing.TEXT: drawings.tree, Drawing.DOT: drawings.dot, Drawing.MERMAID: drawings.mermaid}[output]
    typer.echo("\n".join(draw(diagram)))
