"""The commands for developing handlers without a cluster: run and manifest."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, echo

from treadle.cli.errors import EXIT_FAILURE, exit_on_error
from treadle.cli.input.values import parse_duration_option, parse_object_option
from treadle.sdk.handlers import HandlerError, import_handler_module


class RunnerChoice(StrEnum):
    """The values of `--runner`. The API's own enum is too slow to import for `--help`."""

    JOB = "Job"
    POOL = "Pool"
    EXTERNAL = "External"


def run_handler_locally(
    handler: Annotated[str, Argument(help="The handler, as module:function.")],
    params: Annotated[str, Option(help="ctx.params, as a JSON or YAML object, or @FILE.")] = "{}",
    state: Annotated[str, Option(help="ctx.state, as a JSON or YAML object, or @FILE.")] = "{}",
    values: Annotated[str, Option(help="ctx.values, as a JSON or YAML object, or @FILE.")] = "{}",
    attempt: Annotated[int, Option(help="The number of the attempt.", min=1)] = 1,
    timeout: Annotated[str, Option(help="Tell the handler to stop after this long.")] = "5m",
) -> None:
    """Run a handler locally, without a cluster. Its outcome is printed as JSON."""
    from treadle import testing

    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    with exit_on_error(HandlerError, ValueError), _user_code_environment():
        outcome = testing.run(
            handler,
            params=parse_object_option(params, "--params"),
            state=parse_object_option(state, "--state"),
            values=parse_object_option(values, "--values"),
            attempt=attempt,
            timeout=parse_duration_option(timeout, "--timeout", EXIT_FAILURE).total_seconds(),
        )
    echo(json.dumps(outcome.report, indent=2, ensure_ascii=False))
    raise Exit(0 if outcome.succeeded else EXIT_FAILURE)


def print_task_types(
    module: Annotated[str, Argument(help="The module that contains the handlers.")],
    image: Annotated[str | None, Option(help="The container image that contains the module.")] = None,
    runner: Annotated[RunnerChoice, Option(help="The runner of handlers that set none.")] = RunnerChoice.POOL,
) -> None:
    """Print a TaskType for each handler in a module. Schemas are generated from its models."""
    from treadle.cli.input.kubectl_yaml import dump_yaml
    from treadle.cli.task_type_generator import generate_task_types

    defaults = {"runner": runner.value} | ({"image": image} if image else {})
    with exit_on_error(HandlerError), _user_code_environment():
        manifests = generate_task_types(import_handler_module(module), defaults)
    # The round trip through JSON turns enums, tuples and other Python values into plain data.
    echo(dump_yaml(json.loads(json.dumps(manifests, default=str))), nl=False)


@contextmanager
def _user_code_environment() -> Iterator[None]:
    """Makes the current directory importable, as a worker does, and keeps prints out of our own output."""
    sys.path.insert(0, str(Path.cwd()))
    with redirect_stdout(sys.stderr):
        yield
