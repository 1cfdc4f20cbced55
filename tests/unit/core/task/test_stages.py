"""Runs with stages, and the expressions that join them."""

import json
from dataclasses import replace

import pytest

from tests.unit.builders import TaskScenario, after, make_task, make_task_type
from treadle.api.base import copy_with
from treadle.api.task import StageMessage
from treadle.api.task_status import Phase
from treadle.core.attempts.states import Exited, RunningOnWorker, WorkerLost
from treadle.core.status.runs import build_attempt_context
from treadle.core.task.decision import Action

OK, FAILURE = Exited(0), Exited(1)


def giving(result=None, **more):
    return Exited(0, json.dumps({"result": result, **more}).encode())


def work(name, **more):
    return {"name": name, "taskType": "work", **more}


class Flow(TaskScenario):
    """Has the Task's type follow its stage, as the operator does."""

    def __init__(self, *stages, types=(), **spec):
        super().__init__(make_task(taskType=None, stages=list(stages), **spec))
        self.types = {kind.key.name: kind for kind in (make_task_type(values={"limit": 5}), *types)}
        self.change(task_type=None, other_types=self.types.get).decide_until_stable()

    def decide(self, **facts):
        decision = super().decide(**facts)
        self.change(task_type=self.types.get(self.snapshot.task.type_name()))
        return decision

    def send(self, stage, text, message_id=""):
        return self.change(
            task=replace(self.snapshot.task, messages={stage: StageMessage(text, message_id)})
        ).decide_until_stable()

    def told(self):
        self.claim()
        return build_attempt_context(self.snapshot.task, self.snapshot.task_type.source.spec)

    def phases(self):
        return [stage.phase for stage in self.status.stages]


def test_results_flow_from_stage_to_stage_with_their_types():
    mapped = {"ids": "stages.find.data.map(d, d.id)", "deep.limit": "values.limit + params.more"}
    flow = Flow(
        work("find"), work("use", params={"deep": {"kept": 1}}, paramsFrom=mapped), params={"more": 2}
    )
    assert flow.told().params == {}
    flow.observe_attempt(giving({"data": [{"id": 1}, {"id": "b"}, {"id": 2.5}]}))
    told = flow.told()
    assert (told.params, told.stage, told.attempt) == (
        {"ids": [1, "b", 2.5], "deep": {"kept": 1, "limit": 7}},
        "use",
        1,
    )
    flow.observe_attempt(giving("done"))
    assert (flow.status.phase, flow.status.result, flow.phases(), flow.status.plan) == (
        "Succeeded",
        "done",
        ["Succeeded"] * 2,
        None,
    )


def test_the_result_is_that_of_the_last_stage_that_ran():
    flow = Flow(work("one"), work("two", when="stages.one > 1"), work("three", when="stages.two != null"))
    flow.attempt(giving(1))
    assert (flow.status.result, flow.phases()) == (1, ["Succeeded", "Skipped", "Skipped"])


def test_a_stage_takes_room_in_the_queue_of_its_own_type_only_once_that_is_stored():
    other = make_task_type(name="other", queue="elsewhere", cost=7, timeout="9s")
    flow = Flow(work("one"), {"name": "two", "taskTypeFrom": "stages.one"}, types=[other], timeout="1h")
    assert flow.attempt(giving("other")).entry is None
    claim = flow.claim().status.claim
    assert (claim.task_type, claim.cost, claim.timeout.total_seconds()) == ("other", 7, 9)


def test_a_sleep_takes_no_room_and_counts_from_its_start():
    flow = Flow({"name": "nap", "sleep": "1m"}, work("after"))
    decision = flow.wait(59)
    assert (flow.status.phase, decision.entry, decision.requeue_at) == ("Waiting", None, after(60))
    flow.wait(60)
    assert flow.decide_until_stable().entry


def test_a_message_is_kept_until_its_stage_and_consumed_by_one_run():
    flow = Flow(work("ask"), {"name": "answer", "waitForMessage": {}})
    flow.send("answer", '{"ok": true}')
    flow.attempt(OK)
    assert flow.status.result == {"ok": True}
    flow.ask("run_now").decide_until_stable()
    flow.attempt(OK)
    assert "earlier run consumed" in flow.status.message
    assert flow.send("answer", '{"ok": true}', "2").status.phase == "Succeeded"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("yes", "not JSON"), ("NaN", "NaN"), ("[" * 9000, "not JSON"), (json.dumps("x" * 70_000), "64 KiB")],
    ids=["word", "nan", "deep", "large"],
)
def test_a_bad_message_can_be_corrected(text, complaint):
    flow = Flow({"name": "answer", "waitForMessage": {}})
    assert complaint in flow.send("answer", text).status.message
    assert flow.send("answer", "1").status.result == 1


@pytest.mark.parametrize(
    ("stage", "spec", "reason"),
    [
        ({"waitForMessage": {"timeout": "10s"}}, {}, "MessageTimeout"),
        ({"waitForMessage": {}}, {"timeout": "10s"}, "Timeout"),
        ({"sleep": "1h"}, {"timeout": "10s"}, "Timeout"),
    ],
)
def test_waits_end_at_their_timeout_or_the_tasks(stage, spec, reason):
    flow = Flow({"name": "wait", **stage}, **spec)
    assert flow.decide_until_stable().requeue_at == after(10)
    flow.wait(10)
    assert (flow.status.phase, flow.status.reason, flow.phases()) == ("Failed", reason, ["Failed"])


def test_the_tasks_timeout_shortens_a_stages_and_a_recurring_task_goes_on_after_it():
    flow = Flow(
        {"name": "nap", "sleep": "4s"}, work("slow", timeout="1m"), timeout="10s", schedule={"interval": "1h"}
    )
    flow.wait(4)
    assert flow.claim().status.claim.timeout.total_seconds() == 6
    flow.change(now=after(10)).observe_attempt(RunningOnWorker(), confirmed=True)
    assert (flow.status.history[0].outcome, flow.status.run_at) == ("Failed", after(3600))


@pytest.mark.parametrize(("restart", "order"), [("Current", "abbb"), ("First", "ababab")])
def test_retries_follow_restart_from_and_end(restart, order):
    flow, ran = Flow(work("a"), work("b"), restartFrom=restart), ""
    while not flow.status.phase.finished:
        flow.change(now=flow.decide_until_stable().status.run_at).decide_until_stable()
        ran += flow.told().stage
        flow.observe_attempt(OK if ran[-1] == "a" else FAILURE)
    assert (ran, flow.status.attempts) == (order, len(order))
    assert "Attempt 3 of 3 at stage b" in flow.status.message


def test_a_lost_worker_resumes_at_its_stage():
    flow = Flow(work("a"), work("b"), restartFrom="First")
    flow.attempt(OK)
    flow.attempt(WorkerLost("gone"))
    assert flow.told().stage == "b"


def test_an_edit_leaves_the_run_in_flight_alone_and_then_runs():
    flow = Flow(work("a"), work("b", params={"v": 1}))
    flow.claim()
    flow.edit(stages=[work("new")]).observe_attempt(OK)
    assert flow.told().params == {"v": 1}
    flow.observe_attempt(OK)
    assert (flow.decide_until_stable().status.history[0].outcome, flow.told().stage) == ("Succeeded", "new")


def test_an_edit_mends_a_blocked_run_and_keeps_what_is_done():
    flow = Flow(work("a"), work("b", taskType="typo"))
    flow.attempt(giving(1))
    assert "correct spec.stages[b].taskType" in flow.status.message
    flow.edit(stages=[work("a"), work("b")]).decide_until_stable()
    assert flow.told().stage == "b"
    flow.observe_attempt(OK)
    assert (flow.decide_until_stable().status.phase, len(flow.status.history)) == ("Succeeded", 1)


def test_state_passes_between_stages_and_is_stored_only_with_the_runs_success():
    for last, stored in ((giving(error={"retry": False}), None), (OK, {"n": 1})):
        flow = Flow(work("a"), work("b"))
        flow.attempt(giving(state={"n": 1}))
        assert flow.told().state == {"n": 1}
        assert flow.observe_attempt(last).status.state == stored


def test_stage_results_have_a_limit_together():
    flow = Flow(*(work(f"s{i}") for i in range(5)), maxAttempts=1)
    for _ in range(5):
        flow.attempt(giving("x" * 60_000))
    assert (flow.status.reason, "256 KiB" in flow.status.error) == ("InvalidResult", True)


@pytest.mark.parametrize(
    ("stage", "said"),
    [
        (work("s", when="1 +"), "spec.stages[s].when is not CEL: line 1"),
        (work("s", when="1"), "spec.stages[s].when must give true or false, and gave 1"),
        (work("s", paramsFrom={"a": "stages.nope"}), 'spec.stages[s].paramsFrom["a"] failed: no such member'),
        (work("s", paramsFrom={"a": "1 / 0"}), "by zero"),
        (work("s", paramsFrom={"a": "1.0 / 0.0"}), "infinity"),
        (work("s", when="'" + "é" * 1500 + "'"), "limit of 2 KiB"),
        ({"name": "s", "taskTypeFrom": "'../x'"}, "which no TaskType can be named"),
        (work("s", taskType="pool", forEach={"items": "3"}), "forEach.items must give a list"),
    ],
)
def test_a_wrong_expression_fails_its_task_with_the_place_and_cause(stage, said):
    status = Flow(stage, types=[make_task_type(name="pool", runner="Pool")]).status
    assert (status.phase, status.reason) == ("Failed", "ExpressionFailed")
    assert said in status.message


def test_long_expressions_are_left_for_beside_the_loop_and_endless_ones_fail_there(monkeypatch):
    monkeypatch.setattr("treadle.core.expressions.budget._PATIENT_LINES", 1_000_000)
    for text, phase in (("params.n.map(a, a)", "Pending"), ("params.n.map(a, params.n.map(b, b))", "Failed")):
        scenario = TaskScenario(make_task(params={"n": list(range(500))}, paramsFrom={"out": text}))
        assert scenario.decide().action is Action.EVALUATE_IN_BACKGROUND
        assert scenario.decide(in_background=True).status.phase == phase
        assert scenario.decide_until_stable().action is None


def test_params_that_expressions_give_meet_the_schema():
    scenario = TaskScenario(
        make_task(paramsFrom={"n": "'x'"}),
        make_task_type(paramsSchema={"required": ["n"], "properties": {"n": {"type": "integer"}}}),
    )
    assert scenario.decide_until_stable().status.reason == "InvalidParams"
    assert scenario.edit(paramsFrom={"n": "1"}).decide_until_stable().entry


def test_a_recurring_task_with_no_work_ends_one_run_in_each_write():
    flow = Flow({"name": "nap", "sleep": "0s"}, schedule={"interval": "1s", "misfire": "CatchUp"})
    assert [len(flow.wait(3).status.history) for _ in range(4)] == [2, 3, 4, 4]


def test_an_edit_of_a_later_stage_keeps_the_items_of_a_blocked_one():
    bulk, pool = work("a", taskType="pool", forEach={"count": 9}), make_task_type(name="pool", runner="Pool")
    flow = Flow(bulk, work("b"), types=[pool])
    flow.claim()
    half = copy_with(
        flow.status, claim=None, phase=Phase.BLOCKED, items=copy_with(flow.status.items, succeeded=5)
    )
    flow.change(task=replace(flow.snapshot.task, status=half)).edit(
        stages=[bulk, work("c")]
    ).decide_until_stable()
    assert (flow.status.items.succeeded, flow.status.stages[1].name) == (5, "c")


def test_a_member_of_a_batch_keeps_its_plan_while_it_waits_for_room():
    flow = Flow(work("a"), batch={"name": "b", "size": 1})
    assert flow.status == flow.wait(1).status
