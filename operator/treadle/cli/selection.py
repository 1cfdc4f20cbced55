"""Which Tasks a command is for: by name, by label, or all of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from treadle.cli import completion
from treadle.cli.common import USAGE, fail

if TYPE_CHECKING:
    from treadle.api.task import Task
    from treadle.client import AsyncClient
    from treadle.client.filters import Criteria

Name = Annotated[str, typer.Argument(help="The Task.", autocompletion=completion.task_names)]
Names = Annotated[list[str] | None, typer.Argument(help="The Tasks.", autocompletion=completion.task_names)]
Everything = Annotated[bool, typer.Option("--all", help="Every Task in the namespace.")]


def bare_name(text: str) -> str:
    """kubectl's `ttask/NAME` will do too, and so what `-o name` prints."""
    return re.sub(r"^(ttask|tasks?(\.treadle\.dev)?)/", "", text)


@dataclass(frozen=True, slots=True)
class Selection:
    names: Sequence[str] = ()
    labels: str | None = None
    all_namespaces: bool = False

    @classmethod
    def of(cls, names: list[str] | None, labels: str | None, all_namespaces: bool) -> "Selection":
        """With no names and no labels, all."""
        if names and (labels is not None or all_namespaces):
            fail("Names cannot go with --selector or --all-namespaces.", USAGE)
        return cls(list(dict.fromkeys(map(bare_name, names or ()))), labels, all_namespaces)

    @classmethod
    def stated(
        cls, names: list[str] | None, labels: str | None, all_namespaces: bool, everything: bool
    ) -> "Selection":
        """For commands that act: an empty variable in a script must not come to mean every Task."""
        if sum(map(bool, (names, labels and labels.strip(), everything))) != 1:
            fail("Say which Tasks, in one way: by name, with --selector, or with --all.", USAGE)
        return cls.of(names, labels, all_namespaces)

    @property
    def is_single(self) -> bool:
        return len(self.names) == 1

    def nothing_found(self, client: "AsyncClient") -> str:
        return (
            "No Tasks found." if self.all_namespaces else f"No Tasks found in namespace {client.namespace}."
        )

    async def bodies(self, client: "AsyncClient", criteria: "Criteria | None" = None) -> list[dict[str, Any]]:
        """As the API server has them: in the order that they were named, or else by name."""
        from treadle.api.task import Task
        from treadle.client.filters import Filter
        from treadle.kube.resources import TASKS

        if self.names:
            return [await _named(client, name) for name in self.names]
        wanted = Filter.of({**(criteria or {}), "labels": self.labels})
        path = TASKS.path(None if self.all_namespaces else client.namespace)
        found = [body for each in wanted.listings().values() async for body in client.kube.list(path, each)]
        if wanted.types is not None or wanted.scopes or wanted.creator:
            found = [body for body in found if wanted.admits(Task.read(body))]
        return sorted(found, key=lambda body: (body["metadata"]["namespace"], body["metadata"]["name"]))

    async def tasks(self, client: "AsyncClient") -> list["Task"]:
        from treadle.api.task import Task

        return [Task.read(body) for body in await self.bodies(client)]

    async def by_namespace(self, client: "AsyncClient") -> dict[str, list[str]]:
        """The names. Those that were given are not looked up."""
        from treadle.kube.resources import TASKS

        if self.names:
            return {client.namespace: list(self.names)}
        found: dict[str, list[str]] = {}
        path = TASKS.path(None if self.all_namespaces else client.namespace)
        async for body in client.kube.list(path, {"labelSelector": self.labels or ""}, metadata_only=True):
            found.setdefault(body["metadata"]["namespace"], []).append(body["metadata"]["name"])
        return found


async def _named(client: "AsyncClient", name: str) -> dict[str, Any]:
    from treadle.client.drafts import name_of
    from treadle.client.errors import TaskNotFoundError
    from treadle.kube.client import NotFoundError
    from treadle.kube.resources import TASKS

    try:
        return await client.kube.get(TASKS.path(client.namespace, name_of(name)))
    except NotFoundError:
        raise TaskNotFoundError(f"There is no Task {name} in namespace {client.namespace}.") from None
