"""One worker, as the owner of its queue sees it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause
from treadle.core.attempts.states import NeverStarted
from treadle.kube.pod_connections import PodAddress
from treadle.runners.pool.attempts import PoolAttempt, PoolAttemptIndex, read_progress
from treadle.runners.pool.connection import WorkerConnection, WorkerEndpoint
from treadle.runners.pool.dependencies import PoolDependencies
from treadle.runners.pool.views import WorkerPod
from treadle.worker.protocol import PORT, Message

_SILENT_SECONDS_WHEN_LOST = 10
# An interpreter can be slow to start on a busy node, and a worker with no attempts keeps nobody waiting.
_SILENT_SECONDS_AT_START = 30
# A new owner that reaches none of several is more likely at fault itself: a NetworkPolicy may lag its pod.
_SILENT_SECONDS_WHEN_NONE_IS_REACHED = 60
# Time for one more dial, once this replica is known not to be the one that is cut off.
_LAST_CHANCE_SECONDS = 4
# A deleted pod that outlasts its grace period by this much is on a node that no longer answers.
_CUT_OFF_AFTER = timedelta(seconds=3)


class RemoteWorker:
    def __init__(
        self,
        pod: WorkerPod,
        around: PoolDependencies,
        attempts: PoolAttemptIndex,
        changed: Callable[[], None],
        ended: Callable[["RemoteWorker", PoolAttempt], None],
    ) -> None:
        self.pod = pod
        self.link: WorkerConnection | None = None
        self.heard_from = False
        self.ready_at: datetime | None = None
        self.draining = False
        self.retired = False
        self.lost: Cause | None = None
        """Why it was given up, though its pod may not be dead."""
        self.mourned = False
        self.busy_at = around.now()
        self._around = around
        self._attempts = attempts
        self._changed = changed
        self._ended = ended

    @property
    def attempts(self) -> dict[str, PoolAttempt]:
        return self._attempts.of_worker(self.pod.queue.namespace, self.pod.name)

    @property
    def connected(self) -> bool:
        return self.link is not None and self.link.connected

    @property
    def end(self) -> Cause | None:
        return self.lost or self.pod.death

    @property
    def dismissed(self) -> bool:
        """Its pod is being deleted, so its end says nothing of the pool's health."""
        return self.retired or self.pod.gone_by is not None

    @property
    def leaving(self) -> bool:
        return self.draining or self.dismissed

    @property
    def unheard(self) -> bool:
        """It runs, and has not yet said what attempts it has."""
        return self.pod.ip is not None and not (self.heard_from or self.end)

    @property
    def takes_attempts(self) -> bool:
        responsive = self.link is not None and self.link.connected and self.link.silent_ticks <= 2
        return responsive and self.ready_at is not None and not (self.leaving or self.end)

    def is_due_a_last_chance(self, among: Iterable["RemoteWorker"]) -> bool:
        link = self.link
        if link is None or link.last_chance_at is not None or self.end:
            return False
        return link.silent_ticks + _LAST_CHANCE_SECONDS >= self._allowed_silence(among)

    def give_last_chance(self) -> None:
        """For when the API server has just answered."""
        if self.link:
            self.link.last_chance_at = self.link.silent_ticks

    def silence(self, among: Iterable["RemoteWorker"]) -> Cause | None:
        """Set once it has not answered for too long."""
        link = self.link
        if link is None or link.last_chance_at is None:
            return None
        allowed = self._allowed_silence(among)
        if link.silent_ticks < max(allowed, link.last_chance_at + _LAST_CHANCE_SECONDS):
            return None
        why = (
            "it is frozen or cut off"
            if self.heard_from
            else f"check that port {PORT} is open to the operator"
        )
        message = f"A worker did not answer for {allowed} s ({truncate(link.last_error, 200)}); {why}."
        return Cause(reason=Reason.WORKER_UNREACHABLE, message=message)

    def may_run_until(self) -> datetime | bool:
        """Whether its processes may be alive; a time where that ends with no further news."""
        if self.pod.death:
            return False
        return self.pod.gone_by + _CUT_OFF_AFTER if self.lost and self.pod.gone_by else True

    def may_be_running(self, now: datetime) -> bool:
        until = self.may_run_until()
        return until > now if isinstance(until, datetime) else until

    def connect(self, epoch: int) -> None:
        pod = self.pod
        if self.link is None and pod.ip and not self.end:
            peer = WorkerEndpoint(
                PodAddress(pod.queue.namespace, pod.name, pod.ip, PORT),
                self._around.keys.secret(pod.pool),
                epoch,
            )
            self.link = WorkerConnection(self._around.dial, peer, self._on_message, self._changed)

    async def disconnect(self) -> None:
        if link := self.link:
            await link.close()

    def send(self, message: Message) -> None:
        if self.link:
            self.link.send(message)

    def revisit_tasks(self) -> None:
        for attempt in self.attempts.values():
            self._around.task_changed(attempt.task_uid)

    def _allowed_silence(self, among: Iterable["RemoteWorker"]) -> int:
        if self.heard_from:
            return _SILENT_SECONDS_WHEN_LOST
        if _none_was_reached(among):
            return _SILENT_SECONDS_WHEN_NONE_IS_REACHED
        return _SILENT_SECONDS_WHEN_LOST if self.attempts else _SILENT_SECONDS_AT_START

    def _on_message(self, message: Message) -> None:
        kind, attempt = message["type"], self.attempts.get(message.get("token", ""))
        if kind == "state":
            self._take_stock(message["attempts"])
        if attempt and kind in ("progress", "ended"):
            attempt.progress = read_progress(message.get("progress")) or attempt.progress
            if kind == "ended":
                attempt.end(message)
                self._ended(self, attempt)
            self._around.task_changed(attempt.task_uid)
        elif kind in ("state", "ready", "draining"):
            if kind == "ready" or message.get("ready"):
                self.ready_at = self.ready_at or self._around.now()
                self.busy_at = self._around.now()
            self.draining |= kind == "draining" or bool(message.get("draining"))
            self._changed()

    def _take_stock(self, tags: dict[str, Message]) -> None:
        """The worker now obeys no older connection, so what it does not list it has never had."""
        self.heard_from = True
        for token, attempt in self.attempts.items():
            attempt.told_to_stop = False
            attempt.chunk = attempt.chunk and replace(attempt.chunk, halted=False)
            if token not in tags:
                attempt.final_state = attempt.final_state or NeverStarted()
        for token, tag in tags.items():
            if token not in self.attempts:
                self._attempts.add(PoolAttempt.from_tag(token, tag, self.pod.queue, self.pod.name))
        self.revisit_tasks()


def _none_was_reached(workers: Iterable[RemoteWorker]) -> bool:
    dialled = [worker for worker in workers if worker.link and not worker.end]
    return len(dialled) > 1 and not any(worker.heard_from for worker in dialled)
