"""The commands for people who write handlers."""

import asyncio
import json
import signal
import sys
from contextlib import redirect_stdout
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from treadle.api.durations import parse_duration
from treadle.cli.common import Context, Kubeconfig, fail
from treadle.sdk.handlers import HandlerError, import_module

commands = typer.Typer()

_OBJECT_HELP = "A JSON or YAML object, or @FILE."


class RunnerChoice(StrEnum):
    JOB = "Job"
    POOL = "Pool"
    EXTERNAL = "External"


@commands.command()
def run(
    handler: Annotated[str, typer.Argument(help="The handler, as module:function.")],
    params: Annotated[str, typer.Option(help=_OBJECT_HELP)] = "{}",
    state: Annotated[str, typer.Option(help=_OBJECT_HELP)] = "{}",
    values: Annotated[str, typer.Option(help=_OBJECT_HELP)] = "{}",
    attempt: Annotated[int, typer.Option(help="The attempt's number.", min=1)] = 1,
    timeout: Annotated[str, typer.Option(help="When to tell the handler to stop.")] = "5m",
) -> None:
    """Run a handler in this process, with no cluster, and print what it would report."""
    import logging

    from treadle import testing

    _import_from_here()
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    try:
        # What the handler prints must not get into the JSON.
        with redirect_stdout(sys.stderr):
            outcome = testing.run(
                handler,
                params=_object(params, "--params"),
                state=_object(state, "--state"),
                values=_object(values, "--values"),
                attempt=attempt,
                timeout=_duration(timeout, "--timeout").total_seconds(),
            )
    except (HandlerError, ValueError) as error:
        fail(str(error))
    typer.echo(json.dumps(outcome.report, indent=2, ensure_ascii=False))
    raise typer.Exit(0 if outcome.succeeded else 1)


@commands.command()
def manifest(
    module: Annotated[str, typer.Argument(help="The module that holds the handlers.")],
    image: Annotated[str | None, typer.Option(help="The image that has the module.")] = None,
    runner: Annotated[RunnerChoice, typer.Option(help="For handlers that name none.")] = RunnerChoice.POOL,
) -> None:
    """Print a TaskType for each handler in a module, with schemas taken from its models."""
    from treadle.cli.input.kubectl_yaml import dump_yaml
    from treadle.cli.manifests import task_types

    _import_from_here()
    try:
        with redirect_stdout(sys.stderr):
            manifests = task_types(
                import_module(module), {"runner": runner.value} | ({"image": image} if image else {})
            )
    except HandlerError as error:
        fail(str(error))
    typer.echo(dump_yaml(json.loads(json.dumps(manifests, default=str))), nl=False)


@commands.command()
def worker(
    types: Annotated[list[str], typer.Argument(help="Each as TYPE, or TYPE=N to run up to N of it at once.")],
    handler: Annotated[
        list[str] | None,
        typer.Option(help="TYPE=module:function, in place of the TaskType's handler. May be repeated."),
    ] = None,
    namespace: Annotated[
        str | None, typer.Option("--namespace", "-n", help="Default: the context's.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="This worker's name. Default: host name and process id.")
    ] = None,
    own_for: Annotated[
        str, typer.Option(help="How long a Task stays this worker's without word from it.")
    ] = "30s",
    grace_period: Annotated[
        str, typer.Option(help="The time between asking an attempt to stop and killing it.")
    ] = "3s",
    kubeconfig: Kubeconfig = None,
    context: Context = None,
) -> None:
    """Run Tasks of External types on this machine. SIGTERM or Ctrl-C drains it; a second stops the work."""
    from treadle.client import AsyncExternalClient, KubeError
    from treadle.client.worker import Duty, ExternalWorker
    from treadle.kube.credentials import CredentialsError
    from treadle.worker import logs
    from treadle.worker.nursery import StartError

    limits = dict(map(_limit, types))
    handlers = dict(entry.partition("=")[::2] for entry in handler or ())
    if strays := handlers.keys() - limits.keys():
        fail(
            f"--handler names {min(strays)}, which is not among the types. Write it as TYPE=module:function."
        )
    spans = _duration(own_for, "--own-for", least=1), _duration(grace_period, "--grace-period")

    async def serve() -> None:
        async with AsyncExternalClient(
            namespace, worker=name, kubeconfig=kubeconfig, context=context
        ) as client:
            duties = {}
            for kind, limit in limits.items():
                spec = await client.task_type(kind)
                if spec.runner != RunnerChoice.EXTERNAL.value:
                    raise HandlerError(
                        f"TaskType {kind} has runner {spec.runner}. Only External types are offered."
                    )
                if not (reference := handlers.get(kind) or spec.handler):
                    raise HandlerError(
                        f"TaskType {kind} has no handler. Pass --handler {kind}=module:function."
                    )
                duties[kind] = Duty(reference, limit)
            external = ExternalWorker(client, duties, *spans)
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, external.drain)
            await external.run()

    logs.configure()
    try:
        asyncio.run(serve())
    except (CredentialsError, HandlerError, KubeError, StartError) as error:
        fail(str(error))


def _import_from_here() -> None:
    """As `python -m` does, and so as a worker does."""
    sys.path.insert(0, str(Path.cwd()))


def _limit(entry: str) -> tuple[str, int]:
    kind, stated, count = entry.partition("=")
    if stated and not (count.isdecimal() and int(count) > 0):
        fail(f"{entry}: the limit after = must be a whole number above zero.")
    return kind, int(count or 1)


def _duration(text: str, option: str, least: float = 0) -> timedelta:
    try:
        duration = parse_duration(text)
    except ValueError as error:
        fail(f"{option} {error}.")
    if duration.total_seconds() < least:
        fail(f"{option} must be at least {least:g}s.")
    return duration


def _object(text: str, option: str) -> dict[str, Any]:
    from treadle.cli.input.files import InputFileError, read_option

    try:
        return read_option(text, option)
    except InputFileError as error:
        fail(str(error))
