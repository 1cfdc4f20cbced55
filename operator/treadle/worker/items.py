"""A chunk of a `forEach`: its items, one after another in one process, each as an attempt of its own."""

import json
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from treadle.api.limits import as_env_value
from treadle.worker.journal import Journal

Message = dict[str, Any]


def contexts(order: Message) -> Iterator[Message]:
    """Taking the next says that the last one succeeded."""
    items, journal = order["items"], Journal(order["folder"])
    # Each item gets a copy, which it may change.
    shared, timeout = json.dumps(order["context"]), timedelta(seconds=order["timeout"])
    until = time.monotonic() + items["seconds"]
    for done, index in enumerate(range(items["start"], items["end"])):
        if done and time.monotonic() > until:
            return
        journal.begin(done)
        context = json.loads(shared)
        context["index"], context["item"] = index, items["list"][done] if "list" in items else index
        context["deadline"] = (datetime.now(UTC) + timeout).isoformat()
        yield context


def variables(context: Mapping[str, Any]) -> dict[str, str]:
    """For commands. An item that is no short scalar is only in the context file."""
    if "index" not in context:
        return {}
    text = as_env_value(context["item"])
    return {"TREADLE_INDEX": str(context["index"])} | ({} if text is None else {"TREADLE_ITEM": text})
