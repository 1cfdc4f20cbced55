"""Ends a command with a one-line error message and an exit code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer

from treadle.cli.render.terminal import print_stderr

EXIT_FAILURE = 1
EXIT_USAGE = 2
"""The command line is wrong. Typer uses the same code."""
EXIT_TIMEOUT = 124
"""A wait timed out. timeout(1) uses the same code."""


def fail(message: str, code: int = EXIT_FAILURE) -> NoReturn:
    print_stderr(f"error: {message}")
    raise typer.Exit(code)


@contextmanager
def exit_on_error(*error_types: type[Exception], code: int = EXIT_FAILURE) -> Iterator[None]:
    """Reports an exception of one of these types by its message, without a traceback."""
    try:
        yield
    except error_types as error:
        fail(str(error), code)


@contextmanager
def exit_on_client_error(code: int = EXIT_FAILURE) -> Iterator[None]:
    """Reports the errors that the Treadle client and the API server can raise."""
    from treadle.client import CredentialsError, KubeError, TaskError
    from treadle.client.api_errors import to_task_error

    try:
        yield
    except (KubeError, TaskError, CredentialsError) as error:
        fail(str(to_task_error(error) if isinstance(error, KubeError) else error), code)
