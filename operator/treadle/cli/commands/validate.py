"""`treadle validate` checks manifests without a cluster."""

from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Exit, Option, echo

from treadle.cli.errors import EXIT_FAILURE, EXIT_USAGE, exit_on_error
from treadle.cli.input.options import FilesArgument, RecursiveOption, validate_namespace
from treadle.cli.render.terminal import print_stderr, to_single_line


def validate_files(
    files: FilesArgument,
    recursive: RecursiveOption = False,
    namespace: Annotated[
        str | None,
        Option("--namespace", "-n", help="The default namespace.", callback=validate_namespace),
    ] = None,
    config: Annotated[Path | None, Option(help="Check the ceilings in this settings file too.")] = None,
    strict: Annotated[bool, Option("--strict", help="Treat warnings as errors.")] = False,
) -> None:
    """Check Task and TaskType manifests without a cluster.

    The exit code is 1 if a manifest has an error, and 2 if a file is missing.
    """
    from treadle.cli.input.files import Diagnostic, InputFileError, collect_manifests, load_settings
    from treadle.cli.validation.manifests import validate_manifests

    with exit_on_error(InputFileError, code=EXIT_USAGE):
        settings = load_settings(config, None)
    manifests, syntax_errors = collect_manifests(files, recursive=recursive)
    report = validate_manifests(manifests, namespace, settings, datetime.now(UTC))
    diagnostics = sorted(syntax_errors + report.diagnostics, key=Diagnostic.sort_key)
    for diagnostic in diagnostics:
        echo(to_single_line(str(diagnostic)))
    levels = Counter(diagnostic.level for diagnostic in diagnostics)
    checked = " and ".join(_pluralize(report.counts_by_kind[kind], kind) for kind in ("TaskType", "Task"))
    skipped = f", and skipped {_pluralize(report.skipped, 'other object')}" if report.skipped else ""
    totals = f"{_pluralize(levels['error'], 'error')}, {_pluralize(levels['warning'], 'warning')}"
    print_stderr(f"Checked {checked}{skipped}: {totals}.")
    raise Exit(EXIT_FAILURE if levels["error"] or (strict and diagnostics) else 0)


def _pluralize(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
