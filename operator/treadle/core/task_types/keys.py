"""Defines the keys that identify a queue and a TaskType."""

from typing import NamedTuple


class QueueKey(NamedTuple):
    """Identifies a queue. Every namespace has its own queues."""

    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"


class TaskTypeKey(NamedTuple):
    namespace: str
    name: str
