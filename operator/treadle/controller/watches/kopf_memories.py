"""Stops kopf from keeping state for each object. This is the only import of a private kopf module.

kopf keeps 2 KB for each object, for daemons and timers that Treadle does not use, and never frees it if it
misses the deletion. It has no public setting for this, so pyproject.toml allows only the kopf release that
tests/unit/controller/test_kopf_memories.py has passed with.
"""

from typing import Any

from kopf._core.reactor.inventory import ResourceMemories


class EphemeralMemories(ResourceMemories):
    async def recall(self, *arguments: Any, **options: Any) -> Any:
        options["ephemeral"] = True
        return await super().recall(*arguments, **options)
