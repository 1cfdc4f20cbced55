"""People who apply Tasks and then change their minds, with a record of all that they asked for."""

from copy import deepcopy
from dataclasses import dataclass, field, replace

from tests.simulation.store import NAMESPACE, Kind
from tests.simulation.timeline import moment
from treadle.api import names
from treadle.api.base import copy_with
from treadle.api.task import Task
from treadle.api.task_status import DEFAULT_STATUS
from treadle.api.task_type import TaskType
from treadle.core.task_types.policy import ValidatedTaskType


@dataclass
class Applied:
    body: dict
    acts: list = field(default_factory=list)
    """Each with its time."""

    @property
    def name(self):
        return self.body["metadata"]["name"]

    @property
    def spec(self):
        return self.body["spec"]

    def did(self, *acts, since=0):
        return sum(act in acts and time >= since for time, act in self.acts)


class Users:
    def __init__(self, world):
        self.applied = {}
        """By UID, including what has been deleted since."""
        self._world = world
        self._store = world.store
        self._timeline = world.timeline

    def apply_type(self, name, spec):
        source = TaskType.read({"metadata": self._metadata(name), "spec": spec})
        self._store.put(Kind.TYPE, name, ValidatedTaskType.of(source, self._world.settings))

    def edit_type(self, name):
        self._timeline.note("user", f"edit type {name}", case="a user's edit of a type")
        known = self._store.value(Kind.TYPE, name)
        about = known.source.metadata
        source = replace(known.source, metadata=copy_with(about, generation=about.generation + 1))
        self._store.put(Kind.TYPE, name, replace(known, source=source))

    def apply(self, name, labels, spec):
        self._timeline.note("user", f"apply {name}: {spec}")
        body = {
            "metadata": self._metadata(name) | {"labels": labels, "annotations": {}},
            "spec": deepcopy(spec),
        }
        entry = self._store.put(Kind.TASK, name, replace(Task.read(body), status=DEFAULT_STATUS))
        self.applied[entry.uid] = Applied(body)

    def meddle(self):
        random, tasks = self._timeline.random, self._store.values(Kind.TASK)
        # Races are with work that is under way.
        running = [task for task in tasks if task.status.claim_or_offer]
        if tasks:
            task = random.choice(running if running and random.random() < 0.6 else tasks)
            act = random.choice(("suspend", "edit", "reset", "run-now") * 2 + ("cancel", "delete", "message"))
            self.act(act, task)
            if act == "suspend":
                self._later(lambda: self.act("resume", task))
            elif act == "delete" and random.random() < 0.5:
                self._later(
                    lambda: self.apply(
                        task.metadata.name, *self._world.workload.tasks[task.metadata.name][1:]
                    )
                )

    def unblock(self):
        """Does all that any Task waits for a person to do."""
        for task in self._store.values(Kind.TASK):
            if task.status.hold and task.resume_request == task.status.last_resume:
                self.act("resume", task)
            elif task.status.reason == "WaitingForMessage":
                self.act("message", task)

    def act(self, act, task):
        name, entry = task.metadata.name, self._store.get(Kind.TASK, task.metadata.name)
        if entry is None or entry.uid != task.metadata.uid:
            return
        self._timeline.note("user", f"{act} {name}", case=f"a user's {act}")
        applied, token = self.applied[entry.uid], self._timeline.token()
        applied.acts.append((self._timeline.now, act))
        if act == "delete":
            self._store.delete(Kind.TASK, name)
            return
        stated, annotations = {
            "suspend": ({"suspend": True}, {}),
            "resume": ({"suspend": False}, {names.RESUME_ANNOTATION: token}),
            "cancel": ({"cancel": True}, {}),
            "edit": ({"params": applied.spec.get("params", {}) | {"edition": token}}, {}),
            "reset": ({}, {names.RESET_ANNOTATION: token}),
            "run-now": ({}, {names.RUN_NOW_ANNOTATION: token}),
            "message": ({}, {names.MESSAGE_PREFIX + "ask": "1", names.MESSAGE_ID_PREFIX + "ask": token}),
        }[act]
        about = applied.body["metadata"]
        about["generation"] += any(applied.spec.get(key, False) != value for key, value in stated.items())
        about["annotations"] |= annotations
        applied.spec.update(stated)
        self._store.put(Kind.TASK, name, replace(Task.read(applied.body), status=entry.value.status))

    def _later(self, action):
        self._timeline.at(self._timeline.now + self._timeline.random.choice((0.01, 0.5, 3, 10)), action)

    def _metadata(self, name):
        return {
            "name": name,
            "namespace": NAMESPACE,
            "uid": "",
            "resourceVersion": "",
            "generation": 1,
            "creationTimestamp": moment(int(self._timeline.now)),
        }
