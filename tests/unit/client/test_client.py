"""The parts of the applications' client that need no cluster."""

import asyncio
import inspect
from dataclasses import dataclass
from datetime import datetime, timedelta

import pytest

from treadle.api.task import Task, TaskSpec
from treadle.client import (
    AsyncClient,
    BulkError,
    Client,
    InvalidError,
    TaskCancelledError,
    TaskNotFoundError,
    TaskRunningError,
    TaskStartedError,
    UnavailableError,
    bulk,
    chain,
    chord,
    edits,
    group,
    task,
)
from treadle.client.drafts import TaskFields, dependencies, names_of
from treadle.client.filters import Filter
from treadle.client.search import Place

THEN = "2030-01-01T00:00:00Z"
RESET = "treadle.dev/reset"
FINISHED = {"phase": "Succeeded", "startedAt": THEN}
PLAN = {"stages": [{"name": "nap", "sleep": "1h"}], "generation": 1, "workHash": "x"}


def stored(spec=None, annotations=None, **status):
    metadata = {"name": "job", "namespace": "shop", "uid": "u", "resourceVersion": "7", "generation": 1}
    return {
        "metadata": metadata | {"creationTimestamp": THEN, "annotations": annotations or {}},
        "spec": spec or {"taskType": "work"},
        "status": status,
    }


def replaced(body, *, unstarted_only=False):
    return edits.replaced(body, task("other", name="job"), None, "token", unstarted_only=unstarted_only)


def waits_for(workflow):
    return {draft.name: [each.name for each in draft.spec.depends_on or ()] for draft in workflow}


def test_every_spec_field_can_be_stated_and_every_call_has_a_blocking_form():
    assert TaskSpec.model_fields.keys() - TaskFields.__annotations__.keys() == {"task_type", "params"}
    calls = {name for name, _ in inspect.getmembers(AsyncClient, inspect.iscoroutinefunction)}
    assert {name for name in calls if not name.startswith("_")} <= set(vars(Client))


def test_a_manifest_holds_only_what_was_stated():
    @dataclass
    class Size:
        width: int
        height: int | None = None

    draft = task(
        name="job",
        params=Size(3),
        stages=[{"name": "a", "task_type": "work", "params": Size(4)}, {"name": "b", "waitForMessage": {}}],
        depends_on=["first"],
        timeout=timedelta(seconds=90),
    )
    assert edits.created(draft, "tenant", None, "token")["spec"] == {
        "params": {"width": 3, "height": None},
        "stages": [
            {"name": "a", "taskType": "work", "params": {"width": 4, "height": None}},
            {"name": "b", "waitForMessage": {}},
        ],
        "dependsOn": [{"name": "first"}],
        "timeout": "1m30s",
        "scopes": ["tenant"],
    }


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"max_attempts": 0}, "max_attempts: .*greater than or equal to 1"),
        ({"retries": 3}, "retries: is not a field"),
        ({"timeout": 30}, "timeout: must be a duration"),
        ({"run_at": datetime.fromisoformat("2030-01-01")}, "run_at: .*timezone"),
        ({"schedule": {"cron": "@daily", "interval": "1h"}}, "schedule: give exactly one"),
        ({"params": {"when": object()}}, "params is not JSON"),
        ({"params": {"text": "x" * 70_000}}, "params .* 64 KiB"),
        ({"params": [1]}, "params: .*dictionary"),
        ({"depends_on": "first"}, "depends_on: must be a list"),
        ({"name": "a/status"}, "name: 'a/status' must be"),
        ({"name": ""}, "name: '' must be"),
        ({"labels": {"number": 1}}, "labels.number: "),
        ({"annotations": {"treadle.dev/creator": "me"}}, "annotations: leave out"),
    ],
)
def test_a_bad_draft_names_the_field(fields, said):
    with pytest.raises(InvalidError, match=said):
        task("work", **fields)


def test_other_bad_input_is_named():
    for call, said in (
        (lambda: names_of("job"), "tasks: must be a list"),
        (lambda: chain([task("work")]), r"spread a list with \*"),
        (lambda: Filter.of({"phase": "Done"}), "phase: 'Done' must be one of Pending"),
        (lambda: Filter.of({"type": "work"}), "type: .* use task_type"),
        (lambda: Place.parse("2"), "cursor: "),
        (lambda: Client(scope=""), "scope: "),
        (lambda: Client(retry_for="soon"), "retry_for: "),
        (lambda: edits.with_message(stored(), "ask", 1, "token"), "stage: Task job has no stage 'ask'"),
    ):
        with pytest.raises(InvalidError, match=said):
            call()
    with pytest.raises(RuntimeError, match="not open"):
        Client().get("job")


def test_only_a_generated_name_brings_a_ttl():
    draft = task("a.long" + "g" * 100)
    assert draft.named().name != draft.named().name
    assert len(draft.named().name) == 63
    assert draft.named().spec.ttl_after_finished == timedelta(days=1)
    assert draft.but(ttl_after_finished=None).named().spec.ttl_after_finished is None
    assert draft.but(name="mine").named().spec.ttl_after_finished is None


def test_workflows_nest():
    a, b, c, d, e = (task("work", name=name) for name in "abcde")
    flow = chain(a, group(), chord([chain(b, c), d.but(depends_on=["outside"])], e))
    assert waits_for(flow) == {"a": [], "b": ["a"], "c": ["b"], "d": ["outside", "a"], "e": ["c", "d"]}
    assert waits_for(chord(chain(a, b), c)) == {"a": [], "b": ["a"], "c": ["b"]}
    assert chord([a], b, require="Finished").drafts[1].spec.depends_on[0].require == "Finished"
    assert len(waits_for(chain(*[task("work")] * 3))) == 3


def test_a_chord_over_nothing_is_still_a_valid_join():
    (join,) = chord([], task())
    assert join.spec.depends_on == []


def test_ensure_changes_what_is_stated_and_differs():
    body = stored(
        {"taskType": "work", "params": {"on": 1}, "timeout": "60m", "cost": "Tiny", "scopes": ["a"]}
    )
    same = task("work", {"on": 1.0}, timeout="1h", cost=1, suspend=False)
    assert edits.ensured(body, same, "a") == body
    changed = edits.ensured(body, task("work", {"on": True}, timeout=None), "a")["spec"]
    assert edits.same_json(
        changed, {"taskType": "work", "params": {"on": True}, "cost": "Tiny", "scopes": ["a"]}
    )
    assert not edits.same_json(edits.ensured(body, task("work", {"on": True}), None), body)


def test_replace_resets_in_the_same_write_and_keeps_the_creator_and_the_batch():
    batch = {"name": "b", "size": 2}
    annotations = {"treadle.dev/creator": "ada", "message.treadle.dev/ask": "1"}
    body = replaced(stored({"taskType": "work", "batch": batch}, annotations, startedAt=THEN))
    assert body["spec"] == {"taskType": "other", "batch": batch}
    assert body["metadata"]["resourceVersion"] == "7"
    assert body["metadata"]["annotations"] == {
        "treadle.dev/creator": "ada",
        "treadle.dev/request-id": "token",
        RESET: "token",
    }
    assert RESET not in replaced(stored())["metadata"]["annotations"]


@pytest.mark.parametrize(
    ("status", "error"),
    [
        ({"phase": "Running"}, TaskRunningError),
        ({"phase": "Pending", "startedAt": THEN, "plan": PLAN}, TaskRunningError),
        ({"phase": "Suspended", "startedAt": THEN, "items": {"total": 9}}, TaskRunningError),
        ({"phase": "Cancelled", "reason": "Cancelled"}, TaskCancelledError),
    ],
)
def test_replace_is_refused(status, error):
    with pytest.raises(error, match="Task job"):
        replaced(stored(**status))


def test_an_edit_that_was_stored_is_not_refused_when_it_is_tried_again():
    running = {"status": {"phase": "Running"}}
    body = replaced(stored()) | running
    assert replaced(body) == body
    body = edits.with_dependencies(stored(), dependencies(["a", "a"])) | running
    assert body["spec"]["dependsOn"] == [{"name": "a"}]
    assert edits.with_dependencies(body, dependencies(["a"])) == body


def test_a_task_that_was_reset_has_not_started():
    with pytest.raises(TaskStartedError):
        edits.with_dependencies(stored(**FINISHED), dependencies(["a"]))
    body = edits.with_dependencies(replaced(stored(**FINISHED)), dependencies(["a"]))
    assert body["spec"]["dependsOn"] == [{"name": "a"}]


def test_a_filter_leaves_to_the_client_only_what_no_selector_can_say():
    wanted = Filter.of({"task_type": ["mail", "sms"], "object_name": "a,b"}, "tenant", ["mail", "fax"])
    assert [each["fieldSelector"] for each in wanted.listings().values()] == [
        r"spec.objectRef.name=a\,b,spec.taskType=",
        r"spec.objectRef.name=a\,b,spec.taskType=mail",
    ]
    chosen = {"stages": [{"name": "a", "taskTypeFrom": "params.by"}], "scopes": ["tenant"]}
    assert not wanted.admits(Task.read(stored(chosen)))
    assert wanted.admits(Task.read(stored(chosen, stages=[{"name": "a", "taskType": "mail"}])))
    assert not wanted.admits(Task.read(stored({"taskType": "mail"})))


@pytest.mark.parametrize(("error", "tried"), [(TaskNotFoundError, 100), (UnavailableError, bulk.AT_ONCE)])
def test_bulk_calls_are_bounded_and_stop_only_for_an_outage(error, tried):
    live, peaks = set(), []

    async def call(name):
        live.add(name)
        peaks.append(len(live))
        await asyncio.sleep(0)
        live.remove(name)
        raise error(name)

    with pytest.raises(BulkError, match=r"100 of 100 failed.*and 97 more"):
        asyncio.run(bulk.for_all([f"job-{n}" for n in range(100)], call))
    assert (len(peaks), max(peaks)) == (tried, bulk.AT_ONCE)
