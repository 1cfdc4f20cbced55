"""Lists the public surface of a source tree, one line for each thing that a user's program may rely on.

Usage: python -m hack.surface.listing FOLDER, with that folder's `treadle` package on the path.

Lines may be added but not removed, except for those of the form "X requires Y". Such a line may be removed,
but may not be added to an X that has been released.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import re
import sys
import typing
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from types import ModuleType
from typing import Any

import typer
import yaml
from pydantic import BaseModel

REQUIRES = " requires "
_PUBLIC_MODULES = ("treadle", "treadle.client", "treadle.testing")


def list_surface(folder: Path) -> set[str]:
    return {
        *_list_python_api(),
        *_list_cli(),
        *_list_crds(folder),
        *_list_helm_values(folder),
        *_list_metrics(folder),
    }


def _list_python_api() -> Iterator[str]:
    for module in map(importlib.import_module, _PUBLIC_MODULES):
        for name in _public_names(module):
            yield from list_python_object(f"python {module.__name__}.{name}", getattr(module, name))


def _public_names(module: ModuleType) -> list[str]:
    if hasattr(module, "__all__"):
        return module.__all__
    defined_here = (name for name, value in vars(module).items() if _module_of(value) == module.__name__)
    return [name for name in defined_here if not name.startswith("_")]


def list_python_object(name: str, value: object) -> Iterator[str]:
    yield name
    if inspect.isfunction(value):
        yield from _list_parameters(name, value)
    elif inspect.isclass(value):
        yield from _list_class_members(name, value)


def _list_class_members(name: str, cls: type) -> Iterator[str]:
    yield from _list_attributes(name, cls)
    if issubclass(cls, Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    elif inspect.isfunction(cls.__init__) and _is_defined_by_treadle(cls.__init__):
        yield from _list_parameters(name, cls.__init__)
    if issubclass(cls, Exception):
        yield from (f"{name} is a {base.__name__}" for base in cls.__mro__[1:-3])
    for member, value in inspect.getmembers(cls):
        if not member.startswith("_") and _is_defined_by_treadle(
            value.fget if isinstance(value, property) else value
        ):
            yield from list_python_object(f"{name}.{member}", value)


def _list_attributes(name: str, cls: type) -> Iterator[str]:
    """Yields the fields of a model or a dataclass, including nested ones such as `Task.status.run_id`."""
    if issubclass(cls, BaseModel):
        annotations = {field: info.annotation for field, info in cls.model_fields.items()}
    else:
        annotations = typing.get_type_hints(cls) if dataclasses.is_dataclass(cls) else {}
    for field, annotation in annotations.items():
        if not field.startswith("_"):
            yield f"{name}.{field}"
            for model in _subclasses_in(annotation, BaseModel):
                yield from _list_attributes(f"{name}.{field}", model)


def _subclasses_in(annotation: object, base: type) -> Iterator[Any]:
    if inspect.isclass(annotation) and issubclass(annotation, base):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _subclasses_in(argument, base)


def _list_parameters(name: str, function: Any) -> Iterator[str]:
    parameters = inspect.signature(function).parameters.values()
    public = [
        parameter
        for parameter in parameters
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    for position, parameter in enumerate(public):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name}({'*' if parameter.kind is parameter.VAR_POSITIONAL else '**'})"
            # The keys of `**options: Unpack[SomeTypedDict]` are keyword parameters too.
            for typed_dict in _subclasses_in(parameter.annotation, dict):
                yield from (f"{name}({key}=)" for key in typing.get_type_hints(typed_dict))
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}({position}: {parameter.name})"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name}({parameter.name}=)"
        if parameter.default is parameter.empty:
            yield f"{name}{REQUIRES}{parameter.name}"


def _module_of(value: object) -> str:
    return getattr(value, "__module__", None) or ""


def _is_defined_by_treadle(value: object) -> bool:
    return _module_of(value).startswith("treadle")


def _list_cli() -> Iterator[str]:
    from treadle.cli.app import app

    return list_command("cli treadle", typer.main.get_command(app))


def list_command(name: str, definition: Any) -> Iterator[str]:
    yield name
    arguments = [parameter for parameter in definition.params if parameter.param_type_name == "argument"]
    for parameter in definition.params:
        words = [f"<argument {arguments.index(parameter) + 1}>"] if parameter in arguments else parameter.opts
        yield from (f"{name} {word}" for word in (*words, *parameter.secondary_opts))
        for choices in _subclasses_in(typing.get_type_hints(definition.callback).get(parameter.name), Enum):
            yield from (f"{name} {words[0]} = {choice.value}" for choice in choices)
        if parameter.required:
            yield f"{name}{REQUIRES}{words[0]}"
    for word, subcommand in getattr(definition, "commands", {}).items():
        yield from list_command(f"{name} {word}", subcommand)


def _list_crds(folder: Path) -> Iterator[str]:
    for file in folder.glob("crds/*.yaml"):
        spec = yaml.safe_load(file.read_text())["spec"]
        kind = f"crd {spec['names']['kind']}"
        for names in ("shortNames", "categories"):
            yield from (f"{kind} is called {name}" for name in spec["names"].get(names, ()))
        for version in spec["versions"]:
            name = f"{kind}/{version['name']}"
            yield from (
                f"{name} selects by {field['jsonPath']}" for field in version.get("selectableFields", ())
            )
            yield from list_schema_fields(name, version["schema"]["openAPIV3Schema"], {})


def _list_helm_values(folder: Path) -> Iterator[str]:
    schema = json.loads((folder / "charts/treadle/values.schema.json").read_text())
    return list_schema_fields("helm values", schema, schema.get("$defs", {}))


def list_schema_fields(name: str, schema: dict[str, Any], definitions: dict[str, Any]) -> Iterator[str]:
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rsplit("/")[-1]]
    yield name
    yield from (f"{name} = {value}" for value in schema.get("enum", ()))
    yield from (f"{name}{REQUIRES}{field}" for field in schema.get("required", ()))
    for field, inner in schema.get("properties", {}).items():
        yield from list_schema_fields(f"{name}.{field}", inner, definitions)
    for inner in (schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", ())):
        if isinstance(inner, dict):
            yield from list_schema_fields(name, inner, definitions)


def _list_metrics(folder: Path) -> Iterator[str]:
    """Finds metrics in the source. A metric's name is the first argument of the call that defines it."""
    for file in folder.glob("operator/treadle/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            match node:
                case ast.Call(args=[ast.Constant(str(name)), *_]) if re.fullmatch(r"treadle_\w+", name):
                    yield f"metric {name}"


if __name__ == "__main__":
    print(*sorted(list_surface(Path(sys.argv[1]))), sep="\n")
