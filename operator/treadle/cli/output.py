"""What `-o` chooses between."""

import json
import re
from collections.abc import Sequence
from enum import StrEnum
from typing import Annotated, Any

import typer

from treadle.api.names import GROUP

# JSON may hold these as they are, but a terminal acts on them.
_UNSAFE_IN_JSON = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Format(StrEnum):
    JSON = "json"
    YAML = "yaml"
    NAME = "name"
    WIDE = "wide"

    @property
    def is_data(self) -> bool:
        return self in (Format.JSON, Format.YAML)


Output = Annotated[Format | None, typer.Option("--output", "-o", help="The form of the output.")]
NoHeaders = Annotated[bool, typer.Option("--no-headers", help="Leave out the table's first line.")]


def reference(name: str) -> str:
    """As kubectl prints it, and takes it."""
    return f"task.{GROUP}/{name}"


def print_data(value: Any, output: Format) -> None:
    if output is Format.JSON:
        text = json.dumps(value, indent=2, ensure_ascii=False)
        typer.echo(_UNSAFE_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text))
    else:
        from treadle.cli.input.kubectl_yaml import dump_yaml

        typer.echo(dump_yaml([value]), nl=False)


def print_tasks(bodies: Sequence[dict[str, Any]], output: Format, *, single: bool = False) -> None:
    """As `kubectl get` would: one Task that was asked for by name, or else a List."""
    if not output.is_data:
        typer.echo("".join(f"{reference(body['metadata']['name'])}\n" for body in bodies), nl=False)
        return
    items = [
        body | {"metadata": {key: value for key, value in body["metadata"].items() if key != "managedFields"}}
        for body in bodies
    ]
    print_data(items[0] if single else {"apiVersion": "v1", "kind": "List", "items": items}, output)
