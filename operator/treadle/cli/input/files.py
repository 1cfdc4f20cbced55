"""The one place that reads users' files: as kubectl would, however an editor saved them.

Where kubectl would guess, at a key that is given twice or at bytes that are not Unicode, this refuses.
"""

import codecs
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.api.settings import Settings
from treadle.cli.input.kubectl_yaml import NotationError, ParsedDocument, Place, parse_documents

_SUFFIXES = (".json", ".yaml", ".yml")
# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class InputFileError(Exception):
    def __init__(self, where: str, what: str) -> None:
        super().__init__(f"{where}: {what}")
        self.where, self.what = where, what


class UnreadableError(InputFileError):
    """The fault is in the path, not in what it holds."""


@dataclass(frozen=True, slots=True)
class SourceManifest:
    source: str
    body: dict[str, Any]
    parsed: ParsedDocument
    root: Place = ()
    """Where the body is in what was parsed: an item of a List is not at the top."""

    def where(self, place: Place = ()) -> str:
        """`file:line` of that place in the body, or of the nearest around it."""
        whole = self.root + place
        while whole not in self.parsed.lines:
            whole = whole[:-1]
        return f"{self.source}:{self.parsed.lines[whole]}"

    @property
    def surprises(self) -> list[tuple[str, str]]:
        """Where and what. A List's go with its first item."""
        first = not any(step for step in self.root if isinstance(step, int))
        return [(f"{self.source}:{line}", what) for line, what in self.parsed.surprises if first]


def list_manifest_files(argument: str, *, recursive: bool = False) -> list[str]:
    """A folder's manifests. Anything else stands for itself."""
    folder = Path(argument)
    if argument == "-" or not folder.is_dir():
        return [argument]
    inside = folder.rglob("*") if recursive else folder.glob("*")
    found = sorted(str(path) for path in inside if path.suffix in _SUFFIXES and path.is_file())
    if not found:
        hint = "" if recursive else "; --recursive looks in its folders"
        raise UnreadableError(argument, f"holds no .json, .yaml or .yml file{hint}")
    return found


def read_manifests(file: str) -> list[SourceManifest]:
    """The objects in a file, or in standard input for `-`, with each List opened."""
    source = _name(file)
    return [
        document
        for parsed in _parse(_text(file), source)
        for document in _opened(source, parsed, parsed.value)
    ]


def read_map(file: str) -> dict[str, Any]:
    """A file that holds one map, or nothing."""
    return _only_map(_text(file), _name(file)) or {}


def read_option(argument: str, option: str) -> dict[str, Any]:
    """An option's value: a JSON or YAML object, or `@FILE`, or `@-` for standard input."""
    file = argument[1:]
    text, source = (_text(file), _name(file)) if argument.startswith("@") else (argument, option)
    if (found := _only_map(text, source)) is None:
        raise InputFileError(source, "is empty; write {} for nothing")
    return found


def _only_map(text: str, source: str) -> dict[str, Any] | None:
    found = _parse(text, source)
    if not found:
        return None
    if len(found) > 1:
        raise InputFileError(f"{source}:{found[1].lines[()]}", "a second document starts here; give only one")
    if not isinstance(value := found[0].value, dict):
        raise InputFileError(source, """expected a map, such as {"name": "value"}""")
    for line, what in found[0].surprises:
        print(f"warning: {source}:{line}: {what}", file=sys.stderr)
    return value


def _opened(source: str, parsed: ParsedDocument, body: Any, root: Place = ()) -> Iterator[SourceManifest]:
    document = SourceManifest(source, body, parsed, root)
    if not isinstance(body, dict):
        raise InputFileError(
            document.where(), "expected an object with apiVersion and kind; part several with ---"
        )
    kind, items = body.get("kind"), body.get("items") or []
    if not (isinstance(kind, str) and kind.endswith("List") and "items" in body and isinstance(items, list)):
        yield document
        return
    # The API server leaves these out of the items of a list of one kind.
    implied = {} if kind == "List" else {"apiVersion": body.get("apiVersion"), "kind": kind[: -len("List")]}
    for index, item in enumerate(items):
        whole = implied | item if isinstance(item, dict) else item
        yield from _opened(source, parsed, whole, (*root, "items", index))


def _parse(text: str, source: str) -> list[ParsedDocument]:
    try:
        return parse_documents(text.replace("\r\n", "\n").replace("\r", "\n"))
    except NotationError as error:
        raise InputFileError(f"{source}:{error.line}", str(error)) from None


def _name(file: str) -> str:
    return "<stdin>" if file == "-" else file


def _text(file: str) -> str:
    try:
        data = sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    except OSError as error:
        raise UnreadableError(file, f"cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        raise InputFileError(_name(file), "looks like UTF-16 with no byte-order mark; save it as UTF-8")
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        what = f"the byte 0x{data[error.start]:02X} is not {encoding.upper()}; save the file as UTF-8"
        raise InputFileError(f"{_name(file)}:{line}", what) from None


def load_settings(path: Path | None, namespaces: list[str] | None) -> Settings:
    fields = read_map(str(path)) if path else {}
    try:
        return Settings.model_validate(fields | ({"namespaces": namespaces} if namespaces else {}))
    except ValidationError as error:
        raise InputFileError(str(path or "--namespace"), format_validation_error(error)) from None
