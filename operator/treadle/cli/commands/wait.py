"""`treadle wait` blocks until Tasks finish or reach a phase."""

from typing import Annotated

from typer import Exit, Option

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.cluster.selection import ExplicitTaskSelection
from treadle.cli.errors import EXIT_USAGE, fail
from treadle.cli.input.completion import complete_phases
from treadle.cli.input.options import OutputOption
from treadle.cli.input.values import parse_duration_option


def wait_for_tasks(
    selection: ExplicitTaskSelection,
    cluster: ClusterOptions,
    phase: Annotated[
        str | None, Option("--for", help="Wait until this phase instead.", autocompletion=complete_phases)
    ] = None,
    timeout: Annotated[str | None, Option(help="Stop waiting after this long, such as 10m.")] = None,
    output: OutputOption = None,
) -> None:
    """Wait for the runs of Tasks to end.

    The exit code is 0 if all of them succeeded, 1 if any did not, and 124 if the wait timed out.
    """
    from treadle.api.task_status import Phase
    from treadle.cli.cluster.waiter import WaitReporter

    if phase is not None and phase.capitalize() not in list(Phase):
        fail(f"--for must be one of {', '.join(Phase)}.", EXIT_USAGE)
    duration = None if timeout is None else parse_duration_option(timeout, "--timeout")
    waiter = WaitReporter(cluster, selection, duration, output, Phase(phase.capitalize()) if phase else None)
    raise Exit(cluster.run_with_client(waiter.wait_and_report))
