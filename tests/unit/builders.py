"""Small builders of the values that decisions take."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from treadle.api.base import copy_with
from treadle.api.settings import Settings
from treadle.api.task import Task
from treadle.api.task_status import DEFAULT_STATUS, TaskStatus
from treadle.api.task_type import TaskType
from treadle.core.attempts.states import AttemptObservation
from treadle.core.queues.cache import Assignment
from treadle.core.task.decision import QueueOwner, Snapshot
from treadle.core.task.lifecycle import decide
from treadle.core.task_types.policy import QueueKey, ValidatedTaskType

START = datetime(2030, 1, 1, 12, tzinfo=UTC)
QUEUE = QueueKey("shop", "default")


def after(seconds):
    return START + timedelta(seconds=seconds)


def metadata(name, **more):
    return {
        "name": name,
        "namespace": "shop",
        "uid": f"uid-{name}",
        "resourceVersion": "1",
        "generation": 1,
        "creationTimestamp": START.isoformat(),
        **more,
    }


def make_task(about=None, **spec):
    body = {
        "metadata": metadata("task") | (about or {}),
        "spec": {k: v for k, v in ({"taskType": "work"} | spec).items() if v is not None},
    }
    return Task.read(body | {"status": DEFAULT_STATUS.manifest()})


def make_task_type(generation=1, name="work", **spec):
    body = {"metadata": metadata(name, generation=generation), "spec": {"image": "busybox:1.35", **spec}}
    return ValidatedTaskType.of(TaskType.read(body), Settings())


class TaskScenario:
    """One Task, decided again and again, with each status stored as the API server would store it."""

    def __init__(self, task=None, task_type=None, **settings):
        self.snapshot = Snapshot(
            task=task or make_task(),
            task_type=task_type or make_task_type(),
            settings=Settings.model_validate(settings),
            owner=QueueOwner("one", epoch=1),
            now=START,
            attempt=AttemptObservation(),
        )
        self._tokens = 0

    @property
    def status(self):
        return self.snapshot.task.status

    def change(self, **facts):
        self.snapshot = replace(self.snapshot, **facts)
        return self

    def edit(self, **spec):
        old = self.snapshot.task
        stated = {field: value for field, value in (old.spec.manifest() | spec).items() if value is not None}
        edited = make_task(
            copy_with(old.metadata, generation=old.metadata.generation + 1).manifest(),
            **{"taskType": None} | stated,
        )
        return self.change(task=replace(edited, status=old.status, messages=old.messages, labels=old.labels))

    def ask(self, request, token="1"):
        return self.change(task=replace(self.snapshot.task, **{f"{request}_request": token}))

    def wait(self, until):
        return self.change(now=after(until)).decide()

    def decide(self, **passing_facts):
        decision = decide(replace(self.snapshot, **passing_facts))
        self.change(
            task=replace(self.snapshot.task, status=TaskStatus.model_validate(decision.status.manifest()))
        )
        return decision

    def decide_until_stable(self):
        """Decides until nothing more is written, which must be soon."""
        for _ in range(5):
            before, decision = self.status, self.decide()
            if self.status == before:
                # A status that only holds the time of its own writing shows when that moves.
                later = decide(replace(self.snapshot, now=self.snapshot.now + timedelta(microseconds=1)))
                assert later.status == before or decision.requeue_at, "it is written for ever"
            if self.status == before:
                return decision
        raise AssertionError(f"it is written for ever: {self.status}")

    def assignment(self, entry, worker=None):
        self._tokens += 1
        return Assignment(QUEUE, self.snapshot.owner.epoch, entry, f"token-{self._tokens}", worker)

    def claim(self):
        """Lets any wait pass, and makes room."""
        if not decide(self.snapshot).entry:
            self.decide()
            self.change(now=max(self.snapshot.now, self.status.run_at or START))
        return self.decide(assignment=self.assignment(decide(self.snapshot).entry))

    def observe_attempt(self, state, *, confirmed=False, **facts):
        return self.decide(
            attempt=AttemptObservation(state, "job", self.snapshot.now if confirmed else None), **facts
        )

    def attempt(self, state):
        self.claim()
        return self.observe_attempt(state)
