import pytest

from tests.unit.builders import TaskScenario, make_task, make_task_type
from tests.unit.core.schedules.test_recurrence import saying
from treadle.core.attempts.states import Exited
from treadle.core.expressions.budget import OverBudgetError, StepBudget
from treadle.core.expressions.cel import Expression, ExpressionError
from treadle.core.status.runs import build_attempt_context
from treadle.core.task.decision import Action

VERSIONS = [
    {"version": 1, "schema": {"required": ["offset"]}},
    {"version": 2, "schema": {"required": ["cursor"]}, "up": '{"cursor": string(state.offset)}'},
    {"version": 3, "schema": {"required": ["cursors"]}, "up": '{"cursors": [state.cursor], "done": false}'},
]
MIGRATED = {"cursors": ["7"], "done": False}


def versioned(count, **spec):
    return make_task_type(count, stateSchemas=VERSIONS[:count], maxAttempts=1, **spec)


def stored_under_version_1():
    scenario = TaskScenario(make_task(schedule={"interval": "1m"}), versioned(1))
    scenario.attempt(saying(state={"offset": 7}))
    return scenario


def state_given(scenario):
    scenario.claim()
    return build_attempt_context(scenario.snapshot.task, scenario.snapshot.task_type.source.spec).state


def test_state_stored_under_version_1_runs_under_version_3_and_is_stored_only_on_success():
    scenario = stored_under_version_1().change(task_type=versioned(3))
    assert state_given(scenario) == MIGRATED
    scenario.observe_attempt(Exited(1))
    assert (scenario.status.state, scenario.status.state_version) == ({"offset": 7}, 1)
    scenario.attempt(Exited(0))
    assert (scenario.status.state, scenario.status.state_version) == (MIGRATED, 3)


def test_state_that_fails_its_schema_fails_the_attempt_and_the_old_is_kept():
    scenario = stored_under_version_1()
    scenario.attempt(saying(state={"other": 1}))
    assert scenario.status.state == {"offset": 7}
    assert scenario.status.error.startswith('state: "offset" is a required property')


def test_an_attempt_that_began_under_an_older_version_stores_that_version():
    scenario = stored_under_version_1()
    scenario.claim()
    scenario.change(task_type=versioned(3)).observe_attempt(saying(state={"offset": 8}))
    assert (scenario.status.state_version, state_given(scenario)["cursors"]) == (1, ["8"])


def test_initial_state_is_of_whichever_version_it_meets():
    assert state_given(TaskScenario(make_task(initialState={"offset": 7}), versioned(3))) == MIGRATED
    assert state_given(TaskScenario(make_task(), versioned(3))) == {}
    assert (
        "spec.initialState: "
        in TaskScenario(make_task(initialState={"a": 1}), versioned(3)).decide().status.message
    )


@pytest.mark.parametrize(
    ("up", "complaint"),
    [
        ("state.missing", "its `up` failed: no such member"),
        ("1", "must give a map"),
        ("{'a': 1}", '"cursor" is a required property'),
        ("{'cursor': 1.0 / 0.0}", "holds NaN"),
    ],
)
def test_a_migration_that_fails_blocks_the_task_and_keeps_its_state(up, complaint):
    scenario = stored_under_version_1().change(
        task_type=make_task_type(stateSchemas=[VERSIONS[0], VERSIONS[1] | {"up": up}])
    )
    status = scenario.decide().status
    assert (status.phase, status.reason, status.state) == ("Blocked", "InvalidState", {"offset": 7})
    assert complaint in status.message


def test_state_newer_than_its_type_is_not_handed_to_older_code():
    scenario = TaskScenario(make_task(schedule={"interval": "1m"}), versioned(3))
    scenario.attempt(saying(state=MIGRATED))
    assert "is of version 3" in scenario.change(task_type=versioned(1)).decide().status.message


def test_an_up_that_is_not_cel_is_a_fault_of_the_type():
    assert make_task_type(stateSchemas=[{"version": 1, "up": "state +* 1"}]).fault.startswith(
        "spec.stateSchemas.0.up is not CEL"
    )


def test_expressions_keep_json_types():
    given = {"state": {"rows": [{"id": 1}, {"id": 2.5}], "word": "é", "nothing": None}}
    found = Expression(
        '[state.rows.map(r, r.id), size(state.word), has(state.gone), state.nothing, "a" + "b", '
        '"ab".matches("b$"), 7 % 4 * 2]'
    ).evaluate(given, StepBudget(100_000))
    assert repr(found) == "[[1, 2.5], 1, False, None, 'ab', True, 6]"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1+" * 1100 + "1", "limit of 2 KiB"),
        ("(" * 1000 + "1" + ")" * 1000, "nested too deeply"),
        ("['abcdefgh']" + ".map(x, x + x)" * 40, "too large"),
        ("n.map(a, n.map(b, n.map(c, n.map(d, 1))))", None),
        ("[n]" + ".map(x, [x, x])" * 40, None),
        ("n.map(a, big + 'x')", None),
        ("size('%900000000s' % 'a')", "overload"),
        ("size('a' * 900000000)", "overload"),
        ("size(bytes(900000000))", "overload"),
        ("big.matches('(.*x){1000}b')", None),
        (f"duration('{'a' * 50}!')", "failed"),
        ("n.map(a, list(big))", "overload"),
    ],
    ids=[
        "long",
        "deep",
        "doubling text",
        "many steps",
        "doubling lists",
        "many copies",
        "format",
        "repeat",
        "zeros",
        "regex",
        "duration",
        "letters",
    ],
)
def test_no_expression_can_stall_the_operator(text, complaint):
    with pytest.raises(ExpressionError if complaint else OverBudgetError, match=complaint):
        Expression(text).evaluate({"n": list(range(100)), "big": "x" * 60_000}, StepBudget(1_000_000))


def test_a_long_migration_is_worked_out_once_and_beside_the_loop():
    versions = [
        {"version": 1, "schema": {"required": ["ids"]}},
        {"version": 2, "schema": {"required": ["next"]}, "up": '{"next": state.ids.map(x, x + 1)}'},
    ]
    scenario = TaskScenario(
        make_task(initialState={"ids": list(range(1000))}), make_task_type(stateSchemas=versions)
    )
    assert scenario.decide().action is Action.EVALUATE_IN_BACKGROUND
    scenario.decide(in_background=True)
    assert scenario.claim().status.claim.state == {"next": list(range(1, 1001))}


def test_state_that_can_no_longer_be_checked_is_not_stored():
    scenario = TaskScenario(
        task_type=make_task_type(stateSchemas=[{"version": 1, "schema": {"required": ["on"]}}])
    )
    scenario.claim()
    scenario.change(task_type=None).observe_attempt(Exited(0, b'{"state": {"junk": 1}}'))
    assert (scenario.status.state, "cannot be checked" in scenario.status.error) == (None, True)


def test_a_migration_from_one_to_true_is_stored():
    versions = [
        {"version": 1},
        {"version": 2, "schema": {"properties": {"on": {"type": "boolean"}}}, "up": '{"on": state.on == 1}'},
    ]
    scenario = TaskScenario(task_type=make_task_type(stateSchemas=versions[:1]))
    scenario.attempt(Exited(0, b'{"state": {"on": 1}}'))
    scenario.change(task_type=make_task_type(2, stateSchemas=versions)).ask("run_now").attempt(Exited(0))
    assert scenario.status.state["on"] is True
