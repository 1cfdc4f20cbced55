"""The operator's view of one worker: its pod, its connection, and the attempts that it has reported."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from treadle.api.limits import truncate
from treadle.api.reasons import Reason
from treadle.api.task_status import Cause, Progress
from treadle.core.attempts.states import NeverStarted
from treadle.kube.pod_streams import PodAddress
from treadle.runners.interface import RunnerDependencies
from treadle.runners.pool.attempts import PoolAttempt, PoolAttemptIndex
from treadle.runners.pool.connection import WorkerConnection, WorkerEndpoint
from treadle.runners.pool.keys import PoolKeys
from treadle.runners.pool.views import WorkerPod
from treadle.worker.protocol import PORT, Message

_MAX_SILENT_SECONDS = 10
# An interpreter can be slow to start on a busy node, and a worker with no attempts delays nobody.
_MAX_SILENT_SECONDS_AT_START = 30
# If a new owner reaches none of several workers, the problem is probably its own, such as a NetworkPolicy
# that does not cover its pod yet.
_MAX_SILENT_SECONDS_IF_NONE_REACHED = 60
# This allows one more connection attempt, once this replica is known not to be the partitioned side.
_FINAL_CHECK_SECONDS = 4
# A deleted pod that outlasts its grace period by this much is on a node that no longer answers.
_NODE_UNREACHABLE_AFTER = timedelta(seconds=3)


class RemoteWorker:
    def __init__(
        self,
        pod: WorkerPod,
        dependencies: RunnerDependencies,
        attempts: PoolAttemptIndex,
        on_change: Callable[[], None],
        on_attempt_ended: Callable[["RemoteWorker", PoolAttempt], None],
    ) -> None:
        self.pod = pod
        self.connection: WorkerConnection | None = None
        self.has_reported = False
        self.ready_at: datetime | None = None
        self.draining = False
        self.retired = False
        self.given_up_cause: Cause | None = None
        """Why this replica has given up on the worker, whose pod may still be running."""
        self.failure_recorded = False
        self.last_busy_at = dependencies.clock.now()
        self._dependencies = dependencies
        self._attempts = attempts
        self._on_change = on_change
        self._on_attempt_ended = on_attempt_ended

    @property
    def attempts(self) -> dict[str, PoolAttempt]:
        return self._attempts.of_worker(self.pod.queue.namespace, self.pod.name)

    @property
    def connected(self) -> bool:
        return self.connection is not None and self.connection.connected

    @property
    def end_cause(self) -> Cause | None:
        return self.given_up_cause or self.pod.exit_cause

    @property
    def is_being_deleted(self) -> bool:
        """Whether the pod is being removed, in which case its exit does not count against the pool."""
        return self.retired or self.pod.deletion_deadline is not None

    @property
    def is_shutting_down(self) -> bool:
        return self.draining or self.is_being_deleted

    @property
    def is_yet_to_report(self) -> bool:
        """Whether the worker is running but has not yet reported its attempts to this replica."""
        return self.pod.ip is not None and not (self.has_reported or self.end_cause)

    @property
    def accepts_attempts(self) -> bool:
        responsive = self.connected and self.connection is not None and self.connection.silent_seconds <= 2
        return responsive and self.ready_at is not None and not (self.is_shutting_down or self.end_cause)

    def needs_final_check(self, among: Iterable["RemoteWorker"]) -> bool:
        if self.connection is None or self.connection.final_check_tick is not None or self.end_cause:
            return False
        return self.connection.silent_seconds + _FINAL_CHECK_SECONDS >= self._max_silent_seconds(among)

    def start_final_check(self) -> None:
        """Call this just after the API server has answered, which shows that our own network works."""
        if self.connection:
            self.connection.final_check_tick = self.connection.silent_seconds

    def unreachable_cause(self, among: Iterable["RemoteWorker"]) -> Cause | None:
        """Returns a cause once the worker has been silent for too long, including its final check."""
        connection = self.connection
        if connection is None or connection.final_check_tick is None:
            return None
        limit = self._max_silent_seconds(among)
        if connection.silent_seconds < max(limit, connection.final_check_tick + _FINAL_CHECK_SECONDS):
            return None
        check_port = f"Check that port {PORT} is open to the operator."
        advice = "It is frozen or unreachable." if self.has_reported else check_port
        message = f"A worker did not answer for {limit} s ({truncate(connection.last_error, 200)}). {advice}"
        return Cause(reason=Reason.WORKER_UNREACHABLE, message=message)

    def may_run_until(self) -> datetime | bool:
        """Returns whether its processes may be alive, or the time after which we assume that they are not."""
        if self.pod.exit_cause:
            return False
        deadline = self.pod.deletion_deadline
        return deadline + _NODE_UNREACHABLE_AFTER if self.given_up_cause and deadline else True

    def may_be_running(self, now: datetime) -> bool:
        until = self.may_run_until()
        return until > now if isinstance(until, datetime) else until

    def connect(self, epoch: int, keys: PoolKeys) -> None:
        pod, streams = self.pod, self._dependencies.pod_streams
        if self.connection is None and pod.ip and not self.end_cause:
            address = PodAddress(pod.queue.namespace, pod.name, pod.ip, PORT)
            endpoint = WorkerEndpoint(address, keys.secret_for(pod.pool), epoch)
            self.connection = WorkerConnection(streams, endpoint, self._on_message, self._on_change)

    async def disconnect(self) -> None:
        if self.connection:
            await self.connection.close()

    def send(self, message: Message) -> None:
        if self.connection:
            self.connection.send(message)

    def enqueue_tasks(self) -> None:
        for attempt in self.attempts.values():
            self._dependencies.enqueue_task(attempt.task_uid)

    def _max_silent_seconds(self, among: Iterable["RemoteWorker"]) -> int:
        if self.has_reported:
            return _MAX_SILENT_SECONDS
        tried = [worker for worker in among if worker.connection and not worker.end_cause]
        if len(tried) > 1 and not any(worker.has_reported for worker in tried):
            return _MAX_SILENT_SECONDS_IF_NONE_REACHED
        return _MAX_SILENT_SECONDS if self.attempts else _MAX_SILENT_SECONDS_AT_START

    def _on_message(self, message: Message) -> None:
        message_type, attempt = message["type"], self.attempts.get(message.get("token", ""))
        if message_type == "state":
            self._sync_attempts(message["attempts"])
        if attempt and message_type in ("progress", "ended"):
            if message.get("progress"):
                attempt.progress = Progress.model_validate(message["progress"])
            if message_type == "ended":
                attempt.record_end(message)
                self._on_attempt_ended(self, attempt)
            self._dependencies.enqueue_task(attempt.task_uid)
        elif message_type in ("state", "ready", "draining"):
            if message_type == "ready" or message.get("ready"):
                self.last_busy_at = self._dependencies.clock.now()
                self.ready_at = self.ready_at or self.last_busy_at
            self.draining |= message_type == "draining" or bool(message.get("draining"))
            self._on_change()

    def _sync_attempts(self, tags: dict[str, Message]) -> None:
        """The worker now ignores older connections, so an attempt that it does not list never reached it."""
        self.has_reported = True
        for token, attempt in self.attempts.items():
            attempt.told_to_stop = False
            attempt.chunk = attempt.chunk and replace(attempt.chunk, stop_requested=False)
            if token not in tags:
                attempt.final_state = attempt.final_state or NeverStarted()
        for token, tag in tags.items():
            if token not in self.attempts:
                self._attempts.add(PoolAttempt.from_tag(token, tag, self.pod.queue, self.pod.name))
        self.enqueue_tasks()
