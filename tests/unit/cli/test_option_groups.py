"""A command's dataclass parameters become options, and reach the command as instances."""

import typer
from typer.testing import CliRunner

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.cluster.selection import TaskSelection
from treadle.cli.input.command_line import expand_option_groups


def test_a_command_receives_each_group_of_options_as_one_object():
    calls = []

    def command(selection: TaskSelection, cluster: ClusterOptions, count: int = 1) -> None:
        calls.append((selection.names, cluster, count))

    app = typer.Typer()
    app.command()(expand_option_groups(command))
    CliRunner().invoke(app, ["ttask/a", "b", "a", "-n", "shop", "--count", "3"], catch_exceptions=False)
    assert calls == [(["a", "b"], ClusterOptions(namespace="shop"), 3)]
