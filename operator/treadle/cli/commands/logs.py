"""`treadle logs` prints the log of one run of a Task."""

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.cluster.selection import strip_resource_prefix
from treadle.cli.input.options import RunLogOptions, TaskNameArgument
from treadle.cli.render.terminal import print_stderr


def show_logs(name: TaskNameArgument, options: RunLogOptions, cluster: ClusterOptions) -> None:
    """Print the log of one run of a Task.

    The lines come from the run's Jobs or from its pool's workers. With --follow, the command also waits for
    a run that has not started yet.
    """
    from treadle.cli.render.run_log import print_run_log
    from treadle.client import AsyncClient
    from treadle.client.logs import explain_empty_log

    async def print_log(client: AsyncClient) -> None:
        task = await client.get(strip_resource_prefix(name))
        if not await print_run_log(client, task, options):
            print_stderr(explain_empty_log(await client.get(task) if options.follow else task, options.run))

    cluster.run_with_client(print_log)
