"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import asyncio
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Annotated

import typer

from treadle.cli import controls, dashboard, handlers, health, offline, reading, replicas, schedules, submit
from treadle.cli.common import Context, Kubeconfig, fail
from treadle.cli.habits import OptionsAnywhere

app = typer.Typer(
    cls=OptionsAnywhere,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    # Plain help is quicker, and takes no bracket in a user's words for markup.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.add_typer(submit.commands)
app.add_typer(reading.commands)
app.add_typer(schedules.commands)
app.add_typer(controls.commands)
app.add_typer(replicas.commands)
app.add_typer(health.commands)
app.add_typer(dashboard.commands)
app.add_typer(offline.commands)
app.add_typer(handlers.commands)


class LogFormat(StrEnum):
    JSON = "json"
    TEXT = "text"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


@app.callback()
def treadle() -> None:
    """A task manager for Kubernetes.

    kubectl's -n, -A, -l, -o, --context and --kubeconfig may come before the command, or after it.
    """


@app.command()
def version() -> None:
    """Print Treadle's version."""
    typer.echo(installed_version("treadle"))


@app.command()
def operator(
    config: Annotated[
        Path | None,
        typer.Option(
            help="A YAML file of settings, named as in the Helm values.", dir_okay=False, exists=True
        ),
    ] = None,
    namespace: Annotated[
        list[str] | None,
        typer.Option("--namespace", "-n", help="Serve only this namespace. May be repeated."),
    ] = None,
    lease_namespace: Annotated[
        str,
        typer.Option(help="Where replicas keep their Leases. All that serve a namespace must agree on it."),
    ] = "treadle-system",
    name: Annotated[
        str | None, typer.Option(help="This replica's name. Default: host name and process id.")
    ] = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    health_port: Annotated[
        int | None, typer.Option(help="Serve /healthz, /readyz and /metrics on this port.", min=1, max=65535)
    ] = None,
    health_address: Annotated[
        str, typer.Option(help="The address for that port; empty for all.")
    ] = "127.0.0.1",
    webhook_service: Annotated[
        str | None, typer.Option(help="Serve admission behind this Service of the chart's, on port 10250.")
    ] = None,
    log_format: Annotated[
        LogFormat | None, typer.Option(help="Default: text on a terminal, otherwise json.")
    ] = None,
    log_level: Annotated[LogLevel, typer.Option(help="The least severe level to log.")] = LogLevel.INFO,
) -> None:
    """Run one replica of the operator, in a pod or against any kubeconfig."""
    with _needing_operator_extra():
        from treadle.cli.input.files import InputFileError, load_settings
        from treadle.controller import logs
        from treadle.controller.operator import OperatorOptions, run_operator
        from treadle.kube.cache import StorageRewoundError
        from treadle.kube.credentials import CredentialsError

    name = name or f"{socket.gethostname()}-{os.getpid()}"
    text = log_format is LogFormat.TEXT if log_format else sys.stderr.isatty()
    logs.configure_logging(level=log_level, text=text, replica=name)
    try:
        settings = load_settings(config, namespace)
        run_operator(
            OperatorOptions(
                settings,
                name,
                lease_namespace,
                kubeconfig,
                context,
                health_address,
                health_port,
                webhook_service,
            )
        )
    except (InputFileError, CredentialsError, StorageRewoundError, OSError) as error:
        fail(str(error))


@app.command(hidden=True)
def selftest(namespace: str, task: str, seconds: int = 120) -> None:
    """The chart's test: wait for a Task to hand back the params that it was given."""
    with _needing_operator_extra():
        from treadle.cli.selftest import round_trip_fault

    if fault := asyncio.run(round_trip_fault(namespace, task, seconds)):
        fail(fault)
    typer.echo(f"Task {namespace}/{task} ran, and its result came back.")


@contextmanager
def _needing_operator_extra() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        fail(f"This command needs {error.name}. Install the package with its `operator` extra.")
