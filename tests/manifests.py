"""Manifests that `treadle validate` and the API server must both accept (GOOD) or both reject (BAD)."""

from tests.cluster.harness.namespace import manifest
from tests.cluster.test_schema import BAD_TASKS, BAD_TYPES


def task(**spec):
    return manifest("Task", "task", {"taskType": "work"} | spec)


def task_type(**spec):
    return manifest("TaskType", "work", {"image": "busybox:1.35"} | spec)


def about(**metadata):
    return task() | {"metadata": {"name": "task"} | metadata}


def staged(*stages):
    return task(taskType=None, stages=list(stages))


NAP = {"name": "nap", "sleep": "1s"}

GOOD = [
    task(),
    task(timeout=None, params={"kept": None}, cost=12, priority="Low", ttlAfterFinished="0s"),
    task(runAt="2030-01-01T12:00:00Z", startBy="2030-01-01T11:30:00.5-01:00"),
    task(schedule={"interval": "1.5s", "jitter": "1h30m"}),
    task(schedule={"onDemand": True}),
    task(taskType=None, dependsOn=[]),
    task(dependsOn=[{"name": "a"}, {"selector": {"matchLabels": {"a": "b"}}, "count": 0}]),
    task() | {"status": {"phase": "Failed"}},
    staged(NAP, {"name": "ask", "waitForMessage": {}}),
    about(name="a." * 126 + "a", creationTimestamp=None),
    about(name=None, generateName="task-"),
    about(labels={"example.com/A_b": ""}, annotations={"Example.com/a": "any text"}),
    task_type(),
    task_type(image=None, runner="External"),
    task_type(image=None, runner="Pool", handler="a.b:c", pool={"sharedWith": "host"}),
    task_type(
        image=None, podTemplate={"spec": {"containers": [{"name": "task", "image": "i", "tty": True}]}}
    ),
    task_type(backoff={"factor": 1.5}, pool={"minWorkers": 2, "maxWorkers": 2}, title="é" * 253),
]

BAD = [
    *(task(**change) for change, _ in BAD_TASKS),
    *(task_type(**change) for change, _ in BAD_TYPES),
    # The operator's models alone would accept these.
    task(task_type="work"),
    task(maxAttempts="3"),
    task(suspend="true"),
    task(suspend=1),
    task(cost="3"),
    task(cost=True),
    task(runAt=1_900_000_000),
    task(runAt="2030-01-01 12:00:00Z"),
    task(stages=[NAP]),
    task(taskType=None, dependsOn=[], forEach={"count": 1}),
    task(runAt="2030-01-01T12:00:00Z", finishBy="2030-01-01T12:30:00+01:00"),
    task(unheardOf=None),
    task(cost=1.5),
    task(runAt="2030-02-30T12:00:00Z"),
    task(runAt="2030-01-01T12:00:00"),
    task(schedule={"onDemand": False}),
    task(triggers=[None]),
    task(triggers=["a"] * 33),
    task(dependsOn=[{"name": "a", "count": 1}]),
    task(forEach={"count": 1, "items": "[1]"}),
    staged(),
    staged(NAP, NAP),
    staged({"name": "idle"}),
    staged(NAP | {"params": {}}),
    task() | {"spec": None},
    task() | {"params": {}},
    about(name=None),
    about(name="Task"),
    about(name="a" * 254),
    about(label={"a": "b"}),
    about(labels={"a": 1}),
    about(labels={"a": "two words"}),
    about(labels={"a/b/c": "d"}),
    about(annotations={"a": "x" * 256 * 1024}),
    task_type(image=None, podTemplate={"spec": {"containers": [{"name": "other", "image": "i"}]}}),
    task_type(image="two words"),
    task_type(runner="Pool", command=[]),
    task_type(title="é" * 254),
]
