"""A pool's worker and the connection to it, as `docs/reference/worker-protocol.md` describes them."""

import base64
import json
from dataclasses import dataclass, field, replace
from functools import partial

from tests.simulation.store import Kind
from tests.simulation.timeline import Process, Signal, moment, sleep
from tests.simulation.work import End, Order
from treadle.api.attempt import AttemptContext
from treadle.api.task_status import Cause
from treadle.runners.pool.views import WorkerPod
from treadle.worker.protocol import How

_GRACE = 3
_LATENCY = 0.002
_SILENT_TICKS_TO_REDIAL = 5
_KILLED = Cause(reason="WorkerCrashed", message="A worker was killed.")


def delete_worker(store, name, now):
    if (pod := store.value(Kind.WORKER, name)) and not pod.gone_by:
        store.put(Kind.WORKER, name, replace(pod, gone_by=moment(now + 1)))


@dataclass
class _Attempt:
    tag: dict
    stop: Signal = field(default_factory=Signal)
    stopping: bool = False
    ended: dict | None = None


class Server(Process):
    def __init__(self, world, task_type):
        super().__init__(world.timeline, f"{task_type.key.name}-{world.timeline.token(3)}")
        self.owner = None
        self.silent_until = 0.0
        self._world = world
        self._type = task_type
        self._epoch = 0
        self.attempts = {}
        world.servers[self.name] = self
        pod = WorkerPod(
            **dict.fromkeys(("problem", "death", "gone_by", "disruption")),
            uid=self.name,
            name=self.name,
            queue=task_type.queue,
            pool=task_type.key.name,
            revision="1",
            created_at=moment(world.timeline.now),
            ip="worker",
            set_up=True,
            spent=False,
        )
        world.store.put(Kind.WORKER, self.name, pod)

    @property
    def reachable(self):
        return self.alive and self.timeline.now >= self.silent_until

    def kill(self):
        """The kubelet says so, and another takes its place."""
        if not self.alive:
            return
        timeline, store = self.timeline, self._world.store
        timeline.note(self.name, "dies")
        self.alive = False
        for token in self.attempts:
            self._world.record.kill(token)
        if self.owner:
            self.owner.drop()

        def report():
            store.put(
                Kind.WORKER, self.name, replace(store.value(Kind.WORKER, self.name), death=_KILLED, ip=None)
            )
            timeline.at(timeline.now + timeline.between(0, 5), partial(store.delete, Kind.WORKER, self.name))
            timeline.at(timeline.now + timeline.between(1, 3), partial(Server, self._world, self._type))

        timeline.at(max(timeline.now + timeline.between(0.1, 2), self.silent_until), report)

    def silence(self, seconds):
        """Its work goes on, and neither the operator nor the kubelet's orders reach it."""
        self.timeline.note(self.name, f"is cut off for {seconds:.0f} s")
        self.silent_until = max(self.silent_until, self.timeline.now + seconds)
        for token in self.attempts:
            self._world.record.cut_off(token)

    def on_deletion(self):
        self.after(max(1, self.silent_until - self.timeline.now), self.kill)

    def accept(self, connection, epoch):
        if epoch < self._epoch:
            self.timeline.note(self.name, f"refuses epoch {epoch}")
            connection.drop()
            return
        if self.owner:
            self.owner.drop()
        self.owner, self._epoch = connection, epoch
        tags = {token: attempt.tag for token, attempt in self.attempts.items()}
        connection.to_operator({"type": "state", "ready": True, "attempts": tags})
        for attempt in self.attempts.values():
            if attempt.ended:
                self.timeline.note(self.name, "repeats an outcome", case="an outcome is reported again")
                connection.to_operator(attempt.ended)

    def obey(self, message):
        token = message["token"]
        attempt = self.attempts.get(token)
        match message["type"]:
            case "run" if attempt is None:
                self.attempts[token] = attempt = _Attempt(message["tag"])
                self.spawn(self._carry_out(attempt, message))
            case "stop" if attempt:
                attempt.stopping = True
                attempt.stop.set()
            case "ack" if attempt and attempt.ended:
                del self.attempts[token]

    async def _carry_out(self, attempt, message):
        tag, items, began = attempt.tag, message.get("items"), self.timeline.now
        order = Order(tag["uid"], tag["type"], AttemptContext.model_validate(message["context"]))
        done = 0
        while True:
            item = items["start"] + done if items else None
            work = await self._world.record.perform(
                replace(order, item=item), attempt.stop, limit=message["timeout"], grace=_GRACE
            )
            more = items and item + 1 < items["end"] and self.timeline.now - began < items["seconds"]
            if work.end is not End.SUCCEEDED or attempt.stopping or not more:
                break
            done += 1
        hows = {End.TIMED_OUT: How.TIMED_OUT, End.STOPPED: How.HALTED if items else How.STOPPED}
        attempt.ended = {
            "type": "ended",
            "token": message["token"],
            "how": hows.get(work.end, How.RETURNED),
            "output": base64.b64encode(json.dumps(work.report).encode()),
            "done": done,
            "seconds": self.timeline.now - began,
        }
        if self.owner:
            self.owner.to_operator(attempt.ended)


class _Connection:
    """Keeps messages in order, and loses those that are on their way when it drops."""

    def __init__(self, replica, server, on_message, on_drop):
        self.open = True
        self._replica = replica
        self._server = server
        self._on_message = on_message
        self._on_drop = on_drop

    def to_worker(self, action):
        self._pass(self._server, action)

    def to_operator(self, message):
        self._pass(self._replica, partial(self._on_message, message))

    def drop(self):
        if self.open:
            self.open = False
            self._replica.after(self._delay(), self._on_drop)

    def _delay(self):
        return max(_LATENCY, self._server.silent_until - self._server.timeline.now)

    def _pass(self, receiver, action):
        def arrive():
            if self.open and not self._server.reachable:
                self.drop()
            elif self.open:
                action()

        receiver.after(_LATENCY, arrive)


class Link:
    """In place of `runners/pool/link.py`."""

    last_error = "no answer"

    def __init__(self, replica, server, epoch, on_message, on_loss):
        self.silent_ticks, self.last_chance_at = 0, None
        self.connected = False
        self._replica = replica
        self._server = server
        self._epoch = epoch
        self._on_message = on_message
        self._on_loss = on_loss
        self._connection = None
        self._closed = False
        replica.spawn(self._keep_up())

    def send(self, message):
        if self.connected:
            self._connection.to_worker(partial(self._server.obey, message))

    def close(self):
        self._closed, self.connected = True, False
        if self._connection:
            self._connection.drop()

    async def _keep_up(self):
        while not self._closed:
            if not self.connected and self._server.reachable:
                self._dial()
            await sleep(1)
            answers = self.connected and self._connection.open and self._server.reachable
            self.silent_ticks += 1
            if answers:
                self.silent_ticks, self.last_chance_at = 0, None
            if self.silent_ticks == _SILENT_TICKS_TO_REDIAL:
                self._connection and self._connection.drop()
                self._lose(self._connection)

    def _dial(self):
        connection = _Connection(self._replica, self._server, self._hear, lambda: self._lose(connection))
        self._connection = connection
        connection.to_worker(partial(self._server.accept, connection, self._epoch))

    def _hear(self, message):
        self.connected, self.silent_ticks, self.last_chance_at = True, 0, None
        self._on_message(message)

    def _lose(self, connection):
        if connection is self._connection and self.connected:
            self.connected = False
            self._on_loss()
