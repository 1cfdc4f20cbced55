"""The attempts that workers have, and what their reports mean."""

import base64
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from treadle.api.task_status import Progress
from treadle.api.workflow_status import ItemRange
from treadle.core.attempts.states import (
    AttemptState,
    Chunk,
    DeadlineExceeded,
    Exited,
    FailedToStart,
    NeverStarted,
    WorkerLost,
)
from treadle.core.items.chunks import with_worker_report
from treadle.core.task_types.policy import QueueKey
from treadle.runners.pod_status import clipped_cause
from treadle.worker.protocol import How, Message


@dataclass(slots=True)
class PoolAttempt:
    token: str
    task_uid: str
    task_name: str
    task_type: str
    cost: int
    queue: QueueKey
    worker: str
    seen_claimed: bool = False
    told_to_stop: bool = False
    progress: Progress | None = None
    final_state: AttemptState | None = None
    claim: str | None = None
    """For a chunk of items, the token of the claim that covers them all."""
    chunk: Chunk | None = None
    sent_at: datetime | None = None

    def tag(self) -> Message:
        """The worker gives this back to each new owner, which may never have seen the Task."""
        tag = {"uid": self.task_uid, "name": self.task_name, "type": self.task_type, "cost": self.cost}
        return tag | {"claim": self.claim, "span": self.chunk.span} if self.chunk else tag

    @classmethod
    def from_tag(cls, token: str, tag: Message, queue: QueueKey, worker: str) -> Self:
        chunk = Chunk(worker, ItemRange(*map(int, tag["span"]))) if "span" in tag else None
        about = tag["uid"], tag["name"], tag["type"], int(tag["cost"])
        return cls(token, *about, queue, worker, claim=tag.get("claim"), chunk=chunk)

    def end(self, message: Message) -> None:
        self.final_state = read_ending(message, self.worker)
        if self.chunk:
            self.chunk = with_worker_report(
                self.chunk, self.final_state, int(message.get("done", 0)), float(message.get("seconds", 0))
            )


class PoolAttemptIndex:
    def __init__(self) -> None:
        self._of_task: dict[str, dict[str, PoolAttempt]] = {}
        self._of_worker: dict[tuple[str, str], dict[str, PoolAttempt]] = {}

    def of_task(self, uid: str) -> dict[str, PoolAttempt]:
        return self._of_task.get(uid, {})

    def of_worker(self, namespace: str, worker: str) -> dict[str, PoolAttempt]:
        return self._of_worker.get((namespace, worker), {})

    def add(self, attempt: PoolAttempt) -> PoolAttempt:
        self._of_task.setdefault(attempt.task_uid, {})[attempt.token] = attempt
        self._of_worker.setdefault((attempt.queue.namespace, attempt.worker), {})[attempt.token] = attempt
        return attempt

    def remove(self, attempt: PoolAttempt) -> None:
        _remove(self._of_task, attempt.task_uid, attempt.token)
        _remove(self._of_worker, (attempt.queue.namespace, attempt.worker), attempt.token)


def _remove(index: dict[Any, dict[str, PoolAttempt]], key: object, token: str) -> None:
    index.get(key, {}).pop(token, None)
    if not index.get(key):
        index.pop(key, None)


def read_ending(message: Message, worker: str) -> AttemptState:
    match message["how"]:
        case How.RETURNED:
            code = message.get("exitCode")
            return Exited(None if code is None else int(code), base64.b64decode(message.get("output", "")))
        case How.TIMED_OUT:
            return DeadlineExceeded()
        case How.REFUSED | How.HALTED:
            return NeverStarted()
        case How.UNSTARTABLE:
            return FailedToStart(clipped_cause(message["reason"], message["message"]))
        case _:
            return WorkerLost(f"worker {worker} was evicted or shut down, and had to stop it")


def read_progress(report: Message | None) -> Progress | None:
    return Progress.model_validate(report) if report else None
