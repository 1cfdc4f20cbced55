"""Steps through a chunk of `forEach` items, which run one after another in a single attempt process."""

import json
import mmap
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

_ITEMS_DONE, _STARTED_AT = 0, 1


class ChunkPosition:
    """Records which item of a chunk is running, and since when.

    The attempt process writes the position and the supervisor reads it. It is kept in a memory-mapped file,
    so the supervisor can still read it after the attempt process has crashed.
    """

    def __init__(self, directory: str, *, create: bool = False) -> None:
        path = Path(directory, "position")
        if create:
            path.write_bytes(bytes(16))
        with path.open("r+b") as file:
            self._values = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")

    def start_item(self, items_done: int) -> None:
        # The time is written first, so that a reader never pairs this item with the previous item's start.
        self._values[_STARTED_AT] = time.monotonic_ns()
        self._values[_ITEMS_DONE] = items_done

    @property
    def items_done(self) -> int:
        """The number of items that succeeded before the current one."""
        return self._values[_ITEMS_DONE]

    @property
    def seconds_on_current_item(self) -> float:
        return (time.monotonic_ns() - self._values[_STARTED_AT]) / 1e9


def iter_item_contexts(request: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yields the context of each item in the chunk, until the chunk's time is used up.

    Advancing the iterator records the previous item as succeeded, so the caller must stop after a failure.
    """
    items, position = request["items"], ChunkPosition(request["directory"])
    # Each item gets its own copy of the context, because the handler may modify it.
    context_json, timeout = json.dumps(request["context"]), timedelta(seconds=request["timeout"])
    chunk_deadline = time.monotonic() + items["seconds"]
    for offset, index in enumerate(range(items["start"], items["end"])):
        if offset and time.monotonic() > chunk_deadline:
            return
        position.start_item(offset)
        item = items["list"][offset] if "list" in items else index
        deadline = (datetime.now(UTC) + timeout).isoformat()
        yield json.loads(context_json) | {"index": index, "item": item, "deadline": deadline}
