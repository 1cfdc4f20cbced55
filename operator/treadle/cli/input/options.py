"""The options and arguments that several commands share."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from treadle.cli.input.completion import complete_namespaces, complete_task_names
from treadle.cli.render.output import OutputFormat

OPERATOR_NAMESPACE = "treadle-system"
"""Where the commands look for the operator unless an option says otherwise."""


def validate_namespace(name: str | None) -> str | None:
    """Rejects an invalid name early, because the name becomes part of a URL."""
    if name and not re.fullmatch("[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?", name):
        raise BadParameter("must be at most 63 lower-case letters, digits and '-'")
    return name


def namespace_option(help_text: str, *aliases: str) -> Any:
    flags = ("--namespace", *aliases, "-n")
    return Option(*flags, help=help_text, callback=validate_namespace, autocompletion=complete_namespaces)


TaskNameArgument = Annotated[str, Argument(help="The Task's name.", autocompletion=complete_task_names)]
TaskNamesArgument = Annotated[
    list[str] | None, Argument(help="Task names.", autocompletion=complete_task_names)
]
FilesArgument = Annotated[
    list[str], Argument(help="YAML or JSON files, directories that contain them, or - for standard input.")
]
RecursiveOption = Annotated[bool, Option("--recursive", "-R", help="Read subdirectories too.")]
KubeconfigOption = Annotated[
    str | None, Option(help="The kubeconfig file. Default: $KUBECONFIG, then ~/.kube/config.")
]
ContextOption = Annotated[str | None, Option(help="The kubeconfig context. Default: the current context.")]
AllNamespacesOption = Annotated[bool, Option("--all-namespaces", "-A", help="Include every namespace.")]
LeaseNamespaceOption = Annotated[
    str, Option(help="The namespace in which the operator is installed.", callback=validate_namespace)
]
OutputOption = Annotated[OutputFormat | None, Option("--output", "-o", help="The output format.")]
NoHeadersOption = Annotated[bool, Option("--no-headers", help="Do not print the table's header row.")]


@dataclass(frozen=True, slots=True)
class RunLogOptions:
    """The options of `treadle logs`. `treadle submit --follow` uses their defaults."""

    follow: Annotated[bool, Option("--follow", "-f", help="Stream the log until the run ends.")] = False
    run: Annotated[str | None, Option(help="A run ID from `describe`. Default: the latest run.")] = None
    raw: Annotated[bool, Option("--raw", help="Print a handler's JSON records unformatted.")] = False
    timestamps: Annotated[bool, Option("--timestamps", help="Start each line with its time.")] = False
    prefix: Annotated[bool, Option("--prefix", help="Start each line with its pod and attempt.")] = False
