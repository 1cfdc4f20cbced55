"""`treadle version` prints the version of the installed package."""

from importlib.metadata import version

from typer import echo


def show_version() -> None:
    """Print Treadle's version."""
    echo(version("treadle"))
