"""Listing Tasks a page at a time."""

import logging
from collections.abc import AsyncGenerator, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from typing import NamedTuple, Self
from urllib.parse import urlencode

from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.api.task import Task
from treadle.client.errors import InvalidError
from treadle.client.filters import Filter
from treadle.client.records import Records
from treadle.kube.client import ApiError
from treadle.kube.resources import TASKS, Body

log = logging.getLogger(__name__)

SERVER_PAGE = 500


@dataclass(frozen=True, slots=True)
class Page:
    tasks: list[Task]
    cursor: str | None
    """Gives the next page, with the same criteria. None on the last."""

    def __iter__(self) -> Iterator[Task]:
        return iter(self.tasks)

    def __len__(self) -> int:
        return len(self.tasks)


class Place(NamedTuple):
    """Just after one Task. The name is enough to go on from when the server's token has expired."""

    listing: str = ""
    name: str = ""
    token: str = ""
    """Gives the server's page that held the Task."""

    def __str__(self) -> str:
        return ":".join(self)

    @classmethod
    def parse(cls, cursor: str | None) -> Self:
        parts = cursor.split(":") if cursor else ["", "", ""]
        if len(parts) != len(cls._fields):
            raise InvalidError("cursor: must be the cursor of an earlier page, as it was given")
        return cls(*parts)


async def scan(records: Records, wanted: Filter, after: Place) -> AsyncGenerator[tuple[Task, Place]]:
    for listing, selectors in wanted.listings().items():
        if listing < after.listing:
            continue
        _, last, token = after if listing == after.listing else Place()
        while True:
            page, token = await records.persist(partial(_page, records, selectors, token))
            for body in page["items"]:
                if (name := body["metadata"]["name"]) > last:
                    last = name
                    if (task := _readable(body)) and wanted.admits(task):
                        yield task, Place(listing, name, token)
            if not (token := page["metadata"].get("continue", "")):
                break


async def _page(records: Records, selectors: Mapping[str, str], token: str) -> tuple[Body, str]:
    """With the token that gave it, which is none if the listing had to begin again."""
    query = urlencode({**selectors, "limit": SERVER_PAGE, "continue": token})
    try:
        return await records.kube.get(f"{TASKS.path(records.namespace)}?{query}"), token
    except ApiError as error:
        if error.status != HTTPStatus.GONE or not token:
            raise
    return await _page(records, selectors, "")


def _readable(body: Body) -> Task | None:
    """One Task that is too new for this release must not hide the others."""
    try:
        return Task.read(body)
    except ValidationError as error:
        log.warning(
            "Leaving out Task %s, which cannot be read: %s",
            body["metadata"]["name"],
            format_validation_error(error),
        )
        return None
