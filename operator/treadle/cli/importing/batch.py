"""Imports a set of manifests, and checks what comes of them."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from treadle.api.settings import Settings
from treadle.cli.importing.workloads import MalformedError, imported
from treadle.cli.input.files import SourceManifest
from treadle.cli.input.kubectl_yaml import ParsedDocument
from treadle.cli.validation.manifests import subject, validate_manifests
from treadle.cli.validation.structure import Fault


def import_all(
    documents: Iterable[SourceManifest], timeout: timedelta, now: datetime
) -> tuple[list[dict[str, Any]], list[tuple[str, str, str]]]:
    """The manifests, and lines of where, `changed`, `dropped`, `warning` or `error`, and what."""
    manifests: list[dict[str, Any]] = []
    lines: list[tuple[str, str, str]] = []
    first_seen: dict[tuple[str | None, str], SourceManifest] = {}
    for document in documents:
        about, here = subject(document.body), document.where()
        try:
            made = imported(document.body, timeout)
        except MalformedError as error:
            lines.append((here, "error", f"{about}{error}"))
            continue
        for place, verdict, what in made.notes:
            lines.append((document.where(place), verdict, f"{about}{Fault(place, what)}"))
        if not made.manifests:
            continue
        lines += ((where, "warning", what) for where, what in document.surprises)
        metadata = made.manifests[0]["metadata"]
        first = first_seen.setdefault((metadata.get("namespace"), metadata["name"]), document)
        if first is not document:
            lines.append(
                (here, "error", f"{about}its TaskType would replace that of {first.where()}; rename one")
            )
        results = [SourceManifest("", body, ParsedDocument(lines={(): 0})) for body in made.manifests]
        for remark in validate_manifests(results, None, Settings(), now).diagnostics:
            if remark.severity == "error":
                lines.append((here, "error", f"{about}it would make an invalid {remark.what}"))
        manifests += made.manifests
    return manifests, lines
