"""Extends Typer with reusable groups of options, and with kubectl's options before the command name."""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any

from typer.core import TyperGroup

_VALUE_OPTIONS = ("-n", "--namespace", "-l", "--selector", "-o", "--output", "--context", "--kubeconfig")
_FLAG_OPTIONS = ("-A", "--all-namespaces")


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Lets a command take a dataclass of options, such as `cluster: ClusterOptions`, as one parameter.

    Typer builds the command line from a function's signature. The returned function has the fields of
    each dataclass in its signature, and collects their values into an instance when it is called.
    """
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
        else:
            parameters.append(parameter)
    for group in groups.values():
        parameters += inspect.signature(group).parameters.values()

    @wraps(command)
    def call_with_groups(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    vars(call_with_groups)["__signature__"] = inspect.Signature(parameters)
    call_with_groups.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call_with_groups


class KubectlStyleGroup(TyperGroup):
    """Accepts kubectl's common options before the command name, as well as after it."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, move_command_first(args))


def move_command_first(args: list[str]) -> list[str]:
    """Rewrites `-n shop list` as `list -n shop`."""
    index = 0
    while index < len(args):
        arg = args[index]
        if arg in _VALUE_OPTIONS:
            index += 2
        elif arg in _FLAG_OPTIONS or arg.partition("=")[0] in _VALUE_OPTIONS or arg[:2] in _VALUE_OPTIONS:
            index += 1
        else:
            return [arg, *args[:index], *args[index + 1 :]]
    return args
