"""YAML and JSON text as kubectl understands it, with the line of every value.

kubectl's YAML is neither 1.1 nor 1.2: `y` and `off` are booleans, but dates and `12:30` are text. So PyYAML
only finds the structure, and the values are worked out here.
"""

import base64
import json
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import yaml

Place = tuple[str | int, ...]

_WORDS: dict[str, bool | None] = {
    spelling: meaning
    for words, meaning in (("y yes true on", True), ("n no false off", False), ("null ~ ", None))
    for word in words.split(" ")
    for spelling in (word, word.title(), word.upper())
}
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|0[oO][0-7]+|0[bB][01]+|(?P<octal>0[0-7]*)|[1-9][0-9]{0,99})")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")
_TAG = "tag:yaml.org,2002:"
_RESOLVED_TAGS = {_TAG + name for name in ("bool", "int", "float", "null")}
_SEPARATOR = re.compile(r"^---[ \t]*(?:#.*)?$", re.MULTILINE)
_BLANK = re.compile(r"[\s\ufeff]*")
_MAX_DEPTH = 200
_MAX_ALIASED_VALUES = 500_000
# libyaml is what kubectl's parser was ported from, so it agrees on tabs and the like.
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class NotationError(Exception):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class ParsedDocument:
    value: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    surprises: list[tuple[int, str]] = field(default_factory=list)
    """By line, what kubectl reads otherwise than its author can have meant."""


def parse_documents(text: str) -> list[ParsedDocument]:
    """Each document that is not empty. Lines must end in a line feed."""
    found: list[ParsedDocument] = []
    line = 1
    for part in _SEPARATOR.split(text):
        # Files that were joined each keep their byte-order mark.
        clean = re.sub("(?m)^\ufeff", "", part)
        found += _json_stream(clean, line) or _yaml_stream(clean, line)
        line += part.count("\n")
    return [each for each in found if each.value is not None]


def dump_yaml(documents: Iterable[Any]) -> str:
    """YAML that kubectl reads back as it was, where PyYAML would leave `n` or `1e3` unquoted."""
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        if re.search("[\x85\u2028\u2029]", text) or not isinstance(_plain(text), str):
            return self.represent_scalar(_TAG + "str", text, '"')
        return self.represent_scalar(_TAG + "str", text, "|" if "\n" in text else None)


_Dumper.add_representer(str, _Dumper.represent_text)


def _plain(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    digits = text if text.startswith("_") else text.replace("_", "")
    if integer := _INTEGER.fullmatch(digits):
        return int(digits, 8 if integer["octal"] else 0)
    return _number(digits) if _FLOAT.fullmatch(digits) and math.isfinite(float(digits)) else text


def _number(text: str) -> int | float:
    """Go writes 1.0 as 1, so the API server takes it for an integer."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**63 else number


def _json_stream(text: str, first_line: int) -> list[ParsedDocument]:
    """Nothing unless it is all JSON, of which YAML lacks surrogate pairs and one object after another."""
    found, at, line, counted = [], 0, first_line, 0

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        made: dict[str, Any] = {}
        for key, value in pairs:
            if key in made:
                repeated.append(key)
            made[key] = value
        return made

    repeated: list[str] = []
    decoder = json.JSONDecoder(object_pairs_hook=without_repeats, parse_float=_number, parse_constant=int)
    while (blank := _BLANK.match(text, at)) and (start := blank.end()) < len(text):
        try:
            value, at = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            return []
        if not isinstance(value, dict):
            return []
        line, counted = line + text.count("\n", counted, start), start
        lines: dict[Place, int] = {(): line}
        with suppress(yaml.YAMLError, UnicodeError):
            lines = next(_Builder(text[start:at], line).documents()).lines
        if repeated:
            raise NotationError(line, f"the key {repeated[0]!r} is given twice; keep one")
        found.append(ParsedDocument(value, lines))
    return found


def _yaml_stream(text: str, first_line: int) -> list[ParsedDocument]:
    try:
        return list(_Builder(text if text.endswith("\n") else text + "\n", first_line).documents())
    except yaml.MarkedYAMLError as error:
        at = min(error.problem_mark.line if error.problem_mark else 0, text.rstrip().count("\n"))
        line = text.split("\n")[at]
        hint = "; indent with spaces, not tabs" if line.lstrip(" ").startswith("\t") else ""
        hint = "; render the template first" if "{{" in line else hint
        raise NotationError(first_line + at, f"not YAML or JSON: {error.problem}{hint}") from None
    except (yaml.YAMLError, UnicodeError):
        odd = yaml.reader.Reader.NON_PRINTABLE.search(text)
        at = text.count("\n", 0, odd.start() if odd else 0)
        what = f"U+{ord(odd[0]):04X}" if odd else "a control character"
        raise NotationError(first_line + at, f"not YAML or JSON: it holds {what}; remove that") from None


class _Builder:
    def __init__(self, text: str, first_line: int) -> None:
        self._events: Iterator[Any] = yaml.parse(text, _Loader)
        self._first_line = first_line
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._built = self._aliased = 0
        self._parsed = ParsedDocument()

    def documents(self) -> Iterator[ParsedDocument]:
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                root = next(self._events)
                self._parsed = ParsedDocument(lines={(): self._line(root)})
                self._parsed.value = self._value(root, ())
                yield self._parsed

    def _line(self, event: Any) -> int:
        return self._first_line + int(event.start_mark.line)

    def _value(self, event: Any, place: Place) -> Any:
        if len(place) > _MAX_DEPTH:
            raise NotationError(self._line(event), f"nested more than {_MAX_DEPTH} levels deep; flatten it")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        before = self._built + self._aliased
        self._built += 1
        if isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event)
        else:
            value = self._list(place) if isinstance(event, yaml.SequenceStartEvent) else self._map(place)
        if event.anchor:
            self._anchors[event.anchor] = value, self._built + self._aliased - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise NotationError(self._line(event), f"*{event.anchor} has no anchor; if it is text, quote it")
        value, size = self._anchors[event.anchor]
        self._aliased += size
        if self._aliased > _MAX_ALIASED_VALUES:
            raise NotationError(self._line(event), f"aliases expand to over {_MAX_ALIASED_VALUES} values")
        return deepcopy(value)

    def _scalar(self, event: Any) -> Any:
        if event.tag == _TAG + "binary":
            try:
                return base64.b64decode(event.value).decode()
            except ValueError:
                raise NotationError(self._line(event), "!!binary must be base64 of UTF-8 text") from None
        if event.tag not in _RESOLVED_TAGS and (event.tag or event.style):
            return event.value
        if _NOT_FINITE.fullmatch(event.value):
            raise NotationError(self._line(event), f"JSON has no {event.value}; if it is text, quote it")
        return _plain(event.value)

    def _list(self, place: Place) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self._parsed.lines[*place, len(items)] = self._line(event)
            items.append(self._value(event, (*place, len(items))))
        return items

    def _map(self, place: Place) -> dict[str, Any]:
        made: dict[str, Any] = {}
        stated: dict[str, int] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            line, key = self._line(event), self._key(event, place)
            value = self._value(next(self._events), (*place, key))
            if key == "<<" and not getattr(event, "style", None):
                # kubectl lets a merge replace the keys that come before it.
                made |= _merged(value, line)
            elif key in stated:
                raise NotationError(line, f"the key {key!r} is also on line {stated[key]}; keep one")
            else:
                made[key], stated[key], self._parsed.lines[*place, key] = value, line, line
        return made

    def _key(self, event: Any, place: Place) -> str:
        key = self._value(event, (*place, ""))
        if key is None or isinstance(key, dict | list):
            raise NotationError(self._line(event), "a key must be text; quote it, or render the template")
        text = key if isinstance(key, str) else json.dumps(key)
        if not isinstance(key, str) and (written := getattr(event, "value", text)) != text:
            said = f'the key {written} is read as "{text}", as kubectl reads it; write "{written}" to keep it'
            self._parsed.surprises.append((self._line(event), said))
        return text


def _merged(value: Any, line: int) -> dict[str, Any]:
    maps = value if isinstance(value, list) else [value]
    if not all(isinstance(each, dict) for each in maps):
        raise NotationError(line, "<< takes a map, or a list of maps")
    return {key: item for each in reversed(maps) for key, item in each.items()}
