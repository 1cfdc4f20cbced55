"""Tasks that wait for each other, with the real graph and the real decisions."""

import json
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.unit.builders import TaskScenario, make_task
from treadle.core.attempts.states import Exited
from treadle.core.dependencies.cycles import strongly_connected_components
from treadle.core.dependencies.graph import DependencyGraph
from treadle.core.status.runs import build_attempt_context
from treadle.core.task.decision import Action

GROUP = {"matchLabels": {"group": "g"}}


def on(*names, **more):
    return [{"name": name, **more} for name in names]


class Namespace:
    """A Task is decided only when the graph says that it should be, so a missing signal shows."""

    def __init__(self):
        self.tasks, self.stories, self.due, self.writes, self.ready = {}, {}, {}, [], set()
        self.graph = DependencyGraph(self.tasks.values, self.tasks.get, self.due.setdefault)

    def apply(self, name, labels=None, **spec):
        self.stories[name] = TaskScenario(
            make_task({"name": name, "uid": name, "labels": labels or {}}, **spec)
        )
        return self.store(name)

    def store(self, name):
        self._put(name)
        while self.graph.find_cycles() or self.due:
            del self.due[name := next(iter(self.due))]
            if scenario := self.stories.get(name):
                before = scenario.status
                decision = scenario.change(relations=self.graph.relations(scenario.snapshot.task)).decide()
                (self.ready.add if decision.entry else self.ready.discard)(name)
                if decision.action is Action.DELETE:
                    del self.stories[name]
                if scenario.status != before or decision.action:
                    self.writes.append(name)
                    self._put(name)
        return self

    def run(self, name, result=None, fail=False):
        assert name in self.ready
        scenario = self.stories[name]
        scenario.claim()
        told = build_attempt_context(scenario.snapshot.task, scenario.snapshot.task_type.source.spec)
        self._put(name)
        report = {"error": {"message": "no", "retry": False}} if fail else {"result": result}
        scenario.observe_attempt(Exited(0, json.dumps(report).encode()))
        self.store(name)
        return told

    def __getitem__(self, name):
        return self.tasks[name].status

    def _put(self, name):
        old, new = (
            self.tasks.pop(name, None),
            self.stories[name].snapshot.task if name in self.stories else None,
        )
        self.tasks.update({name: new} if new else {})
        self.graph.update(old, new)
        self.due[name] = None


@pytest.mark.parametrize("seed", range(3))
def test_each_number_waits_for_its_divisors_in_any_order_of_arrival(seed):
    chance, space, done = random.Random(seed), Namespace(), set()
    for number in chance.sample(range(1, 64), 63):
        space.apply(f"n{number}", dependsOn=on(*(f"n{d}" for d in range(1, number) if number % d == 0)))
    while space.ready:
        number = int(chance.choice(sorted(space.ready))[1:])
        assert {d for d in range(1, number) if number % d == 0} <= done
        space.run(f"n{number}")
        done.add(number)
    assert len(done) == 63


def test_a_dependant_sees_results_and_failures():
    mapped = {"sum": "deps.a.result + task.dependencies.failed"}
    space = Namespace().apply("end", dependsOn=on("a", "b", require="Finished"), paramsFrom=mapped)
    assert "a (which does not exist yet), b" in space["end"].message
    space.apply("a").apply("b").run("a", 41)
    space.run("b", fail=True)
    told = space.run("end")
    assert (told.params, told.dependencies.tasks["b"]) == (
        {"sum": 42},
        {"phase": "Failed", "result": None, "error": "no"},
    )


def test_failure_cancels_through_joins_and_a_reset_brings_each_back():
    space = Namespace().apply("c", dependsOn=on("join")).apply("join", taskType=None, dependsOn=on("a"))
    space.stories["join"].change(task_type=None)
    space.apply("a").run("a", fail=True)
    assert [(space[name].phase, space[name].reason) for name in ("join", "c")] == [
        ("Cancelled", "DependencyFailed")
    ] * 2
    for name in ("a", "join", "c"):
        space.stories[name].ask("reset")
        space.store(name)
    space.run("a")
    assert (space["join"].phase, space["join"].attempts, space.ready) == ("Succeeded", 0, {"c"})


def test_a_fan_in_waits_for_its_count_is_written_twice_and_flags_what_it_leaves_out():
    space = Namespace().apply("end", {"group": "g"}, dependsOn=[{"selector": GROUP, "count": 300}])
    for i in range(300):
        assert "end" not in space.ready
        space.apply(f"m{i}", {"group": "g"}).run(f"m{i}", "x" * 1000)
    assert space.writes.count("end") == 2
    seen = space.run("end").dependencies
    assert (seen.total, seen.succeeded, seen.incomplete, 200 < len(seen.tasks) < 300) == (
        300,
        300,
        True,
        True,
    )


def test_an_optional_dependency_is_waited_for_only_if_it_exists():
    space = Namespace().apply("end", dependsOn=on("maybe", optional=True))
    assert space.ready == {"end"}
    assert space.apply("maybe").ready == {"maybe"}


def test_a_dependency_added_before_the_start_counts_and_one_added_after_does_not():
    space = Namespace().apply("early").apply("late")
    space.stories["late"].attempt(Exited(1))
    for name in ("early", "late"):
        space.stories[name].edit(dependsOn=on("missing"))
        space.store(name)
    assert (space["early"].phase, space["late"].reason) == ("Blocked", "Retrying")


def test_a_cycle_is_named_on_its_members_until_it_is_broken():
    space = Namespace().apply("outside", dependsOn=on("a")).apply("self", dependsOn=on("self"))
    space.apply("a", dependsOn=on("b")).apply("b", dependsOn=[{"selector": GROUP, "count": 1}])
    space.apply("c", {"group": "g"}, dependsOn=on("a"))
    assert {name for name in space.tasks if space[name].reason == "DependencyCycle"} == {
        "a",
        "b",
        "c",
        "self",
    }
    assert "a, b, c." in space["b"].message
    space.stories["c"].edit(dependsOn=[])
    assert (space.store("c").ready, space["a"].reason, space["b"].reason) == (
        {"c"},
        *["WaitingForDependencies"] * 2,
    )


@given(st.dictionaries(st.integers(0, 7), st.lists(st.integers(0, 7), max_size=3)))
def test_components_are_the_sets_that_reach_each_other(edges):
    def reach(node):
        found = {node}
        while more := {each for known in found for each in edges.get(known, ())} - found:
            found |= more
        return found

    for component in strongly_connected_components(range(8), lambda node: edges.get(node, ())):
        assert set(component) == {other for other in reach(component[0]) if component[0] in reach(other)}


@pytest.mark.parametrize("entry", [{"name": "a"}, {"selector": GROUP, "count": 1}])
def test_ttl_spares_what_is_waited_on(entry):
    space = Namespace().apply("end", dependsOn=[entry]).apply("a", {"group": "g"}, ttlAfterFinished="0s")
    space.run("a")
    assert "a" in space.tasks
    space.run("end")
    assert "a" not in space.tasks


def test_a_dependency_that_is_to_run_again_is_unfinished():
    space = Namespace().apply("a")
    space.run("a")
    space.stories["a"].change(task=replace(space.tasks["a"], run_now_request="1"))
    space._put("a")
    del space.due["a"]
    assert "end" not in space.apply("end", dependsOn=on("a")).ready


def test_a_recurring_dependency_counts_by_its_last_run_and_its_failure_cancels_nothing():
    space = Namespace().apply("tick", schedule={"interval": "1h"}).apply("end", dependsOn=on("tick"))
    space.stories["tick"].edit(maxAttempts=1).attempt(Exited(1))
    assert space.store("tick")["end"].phase == "Blocked"
    space.stories["tick"].attempt(Exited(0))
    assert "end" in space.store("tick").ready


def test_a_batch_starts_when_it_is_whole_and_then_needs_nobody():
    space, batch = Namespace(), {"name": "b", "size": 3}
    for name in "abc":
        assert not space.ready
        space.apply(name, batch=batch, ttlAfterFinished="0s")
    space.run("a")
    del space.stories["b"]
    space.ready.remove("b")
    assert (space.store("b").ready, set(space.tasks)) == ({"c"}, {"a", "c"})
    space.run("c")
    assert not space.tasks
