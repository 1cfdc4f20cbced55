"""A set of manifests together, so that each Task meets its type."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, Literal, NamedTuple

from treadle.api.limits import truncate
from treadle.api.settings import Settings
from treadle.cli.input.files import SourceManifest
from treadle.cli.input.kubectl_yaml import Place
from treadle.cli.validation.objects import check_object, is_foreign
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.core.validation.manifests import parse_task_type, validate_task

Severity = Literal["error", "warning"]

# By name, then namespace. One that the schema refuses is there, as None.
_Types = dict[str, dict[str | None, ValidatedTaskType | None]]


class Remark(NamedTuple):
    where: str
    severity: Severity
    what: str

    def __str__(self) -> str:
        """As a compiler would, which editors and pipelines can follow."""
        return f"{self.where}: {self.severity}: {self.what}"


@dataclass(slots=True)
class Review:
    diagnostics: list[Remark] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)
    skipped: int = 0

    def add(
        self, document: SourceManifest, severity: Severity, what: str, place: Place | None = None
    ) -> None:
        """Without `place`, it is taken from the path that the message starts with."""
        where = document.where(_place_in(document.body, what) if place is None else place)
        self.diagnostics.append(Remark(where, severity, subject(document.body) + what))


def subject(body: dict[str, Any]) -> str:
    """What a message about this manifest starts with."""
    name = _stated(body, "name") or _stated(body, "generateName")
    return f"{truncate(str(body['kind']), 40)} {truncate(name, 80)}: " if name and body.get("kind") else ""


def validate_manifests(
    documents: Iterable[SourceManifest], namespace: str | None, settings: Settings, now: datetime
) -> Review:
    """`namespace` is for those that name none. If it is unknown, such a one may be in any."""
    found = Review()
    types: _Types = defaultdict(dict)
    tasks = []
    first_seen: dict[tuple[str, str | None, str], SourceManifest] = {}
    for document in documents:
        if is_foreign(document.body):
            found.skipped += 1
            continue
        body, faults = check_object(document.body)
        kind, home, name = (
            str(body.get("kind")),
            _stated(body, "namespace") or namespace,
            _stated(body, "name"),
        )
        found.kinds[kind] += 1
        found.diagnostics += (Remark(where, "warning", what) for where, what in document.surprises)
        for fault in faults:
            found.add(document, "error", str(fault), fault.place)
        if name and (first := first_seen.setdefault((kind, home, name), document)) is not document:
            found.add(document, "warning", f"is also at {first.where()}; the last to be applied wins")
        if kind == "TaskType":
            checked = types[name or ""][home] = None if faults else parse_task_type(body, settings, now)
            if checked and checked.fault:
                found.add(document, "error", checked.fault)
        elif not faults:
            tasks.append((document, body, home))
    for document, body, home in tasks:
        findings = validate_task(body, partial(_find, types, home), settings, now)
        for message in findings.faults:
            found.add(document, "error", message)
        for message in findings.warnings:
            found.add(document, "warning", _offline(message, types, home))
    return found


def _in_reach(types: _Types, home: str | None, name: str) -> list[ValidatedTaskType | None]:
    by_home = types.get(name, {})
    if home in by_home:
        return [by_home[home]]
    return [checked for other, checked in by_home.items() if None in (home, other)]


def _find(types: _Types, home: str | None, name: str) -> ValidatedTaskType | None:
    return next(iter(_in_reach(types, home, name)), None)


def _offline(warning: str, types: _Types, home: str | None) -> str:
    """Admission knows that a type does not exist. Here it may only be in other files."""
    missing = re.match(r"(.*: TaskType (\S+)) does not exist yet", warning)
    if missing is None:
        return warning
    state = "is invalid" if _in_reach(types, home, missing[2]) else "is not in these files"
    return f"{missing[1]} {state}, so the params are not checked"


def _stated(body: dict[str, Any], name: str) -> str | None:
    metadata = body.get("metadata")
    value = metadata.get(name) if isinstance(metadata, dict) else None
    return value if value and isinstance(value, str) else None


def _place_in(body: Any, message: str) -> Place:
    place: list[str | int] = []
    path = re.match(r"spec(?:\.[^\s.\[:]+|\[[^\]]*\])*", message)
    for quoted, step in re.findall(r'"([^"]*)"|([^.\[\]]+)', path[0] if path else ""):
        key = quoted or step
        if isinstance(body, list):
            names = [item.get("name") if isinstance(item, dict) else None for item in body]
            key = names.index(key) if key in names else int(key) if key.isdecimal() else None
        try:
            body = body[key]
        except (LookupError, TypeError):
            break
        place.append(key)
    return tuple(place)
