"""The commands that work on manifests, with no cluster."""

from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from treadle.cli.common import checked_namespace, fail, note
from treadle.cli.terminal import one_line

if TYPE_CHECKING:
    from treadle.cli.input.files import InputFileError, SourceManifest

commands = typer.Typer()

Files = Annotated[
    list[str], typer.Argument(help="YAML or JSON files, folders of them, or - for standard input.")
]
Recursive = Annotated[bool, typer.Option("--recursive", "-R", help="Look in the folders' folders too.")]


@commands.command()
def validate(
    files: Files,
    recursive: Recursive = False,
    namespace: Annotated[
        str | None,
        typer.Option("--namespace", "-n", help="Of manifests that name none.", callback=checked_namespace),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="The operator's settings file, to check its ceilings too.")
    ] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on warnings too.")] = False,
) -> None:
    """Check Tasks and TaskTypes with no cluster. Exits 1 on an error in them, and 2 if a file is missing."""
    from treadle.cli.input.files import InputFileError, load_settings
    from treadle.cli.validation.manifests import Remark, validate_manifests

    try:
        settings = load_settings(config, None)
    except InputFileError as error:
        fail(str(error), 2)
    documents, unparsed = _read(files, recursive)
    found = validate_manifests(documents, namespace, settings, datetime.now(UTC))
    remarks = [Remark(error.where, "error", error.what) for error in unparsed] + found.diagnostics
    for remark in sorted(remarks, key=lambda remark: _in_order(remark.where)):
        typer.echo(one_line(str(remark)))
    counts = Counter(remark.severity for remark in remarks)
    checked = " and ".join(_counted(found.kinds[kind], kind) for kind in ("TaskType", "Task"))
    skipped = f", and skipped {_counted(found.skipped, 'other object')}" if found.skipped else ""
    verdict = ", ".join(_counted(counts[severity], severity) for severity in ("error", "warning"))
    note(f"Checked {checked}{skipped}: {verdict}.")
    raise typer.Exit(1 if counts["error"] or (strict and remarks) else 0)


@commands.command("import")
def import_(
    files: Files,
    recursive: Recursive = False,
    timeout: Annotated[str, typer.Option(help="For work that has no activeDeadlineSeconds.")] = "24h",
    strict: Annotated[bool, typer.Option("--strict", help="Fail if anything would be dropped.")] = False,
) -> None:
    """Print a TaskType and a Task for each Job and CronJob, and say what is changed or dropped."""
    from treadle.api.durations import parse_duration
    from treadle.cli.importing.batch import import_all
    from treadle.cli.importing.workloads import ALWAYS_DIFFERENT
    from treadle.cli.input.kubectl_yaml import dump_yaml

    try:
        limit = parse_duration(timeout)
    except ValueError as error:
        fail(f"--timeout {error}.", 2)
    if not limit:
        fail("--timeout must be longer than zero.", 2)
    documents, unparsed = _read(files, recursive)
    manifests, lines = import_all(documents, limit, datetime.now(UTC))
    lines = [(error.where, "error", error.what) for error in unparsed] + lines
    for line in sorted(lines, key=lambda line: _in_order(line[0])):
        note(one_line(": ".join(line)))
    verdicts = {verdict for _, verdict, _ in lines}
    if "error" in verdicts or (strict and "dropped" in verdicts):
        fail("Nothing was imported.")
    if not manifests:
        fail("There is no Job or CronJob to import.")
    note(f"For all of them: {ALWAYS_DIFFERENT}")
    # As bytes, since a manifest is UTF-8 whatever the terminal's code page.
    typer.echo(dump_yaml(manifests).encode(), nl=False)


def _read(arguments: list[str], recursive: bool) -> tuple[list["SourceManifest"], list["InputFileError"]]:
    """One file's bad syntax does not hide the faults of the others."""
    from treadle.cli.input.files import InputFileError, UnreadableError, list_manifest_files, read_manifests

    documents, unparsed = [], []
    try:
        for file in dict.fromkeys(
            each for name in arguments for each in list_manifest_files(name, recursive=recursive)
        ):
            try:
                documents += read_manifests(file)
            except UnreadableError:
                raise
            except InputFileError as error:
                unparsed.append(error)
    except UnreadableError as error:
        fail(str(error), 2)
    if not (documents or unparsed):
        # Most often the command before the pipe has failed.
        fail("There is no manifest in the input.", 2)
    return documents, unparsed


def _in_order(where: str) -> tuple[str, int]:
    file, _, line = where.rpartition(":")
    return (file, int(line)) if line.isdecimal() else (where, 0)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
