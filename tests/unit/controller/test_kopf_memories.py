"""Guards the one use of kopf's private API. Run this before you allow a newer kopf in pyproject.toml."""

import asyncio
import inspect

import kopf
import pytest

from treadle.controller.watches.kopf_memories import EphemeralMemories, ResourceMemories


@pytest.mark.parametrize(("memories_class", "kept"), [(ResourceMemories, 1), (EphemeralMemories, 0)])
def test_kopf_keeps_state_for_each_object_unless_its_memories_are_ephemeral(memories_class, kept):
    memories = memories_class()
    asyncio.run(memories.recall({"metadata": {"uid": "one"}}, noticed_by_listing=True))
    assert len(list(memories.iter_all_memories())) == kept


def test_kopf_accepts_the_memories_as_an_argument():
    assert "memories" in inspect.signature(kopf.spawn_tasks).parameters
