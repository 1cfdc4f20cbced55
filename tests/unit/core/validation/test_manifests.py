"""What admission and `treadle validate` find."""

import pytest

from tests.unit.builders import START, make_task_type
from treadle.api.settings import Settings
from treadle.core.validation.manifests import parse_task_type, validate_task

TYPES = {"work": make_task_type(paramsSchema={"required": ["n"]})}


def check(**spec):
    manifest = {"metadata": {"name": "task"}, "spec": {"taskType": "work", "params": {"n": 1}} | spec}
    return validate_task(manifest, TYPES.get, Settings(ceilings={"priority": 60}), START)


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        ({"params": {}}, 'spec.params: "n" is a required property'),
        ({"params": {"n": "x" * 70_000}}, "64 KiB"),
        ({"priority": "High"}, "ceiling"),
        ({"schedule": {"cron": "61 * * * *"}}, "spec.schedule.cron"),
        ({"schedule": {"cron": "0 0 30 2 *"}}, "can never fire"),
        ({"schedule": {"cron": "@daily", "timeZone": "Paris"}}, "Europe/Paris"),
        ({"paramsFrom": {"n": "1 +"}}, 'spec.paramsFrom["n"] is not CEL'),
        ({"paramsFrom": {"n": "param.n"}}, "has no variable param; there are params,"),
        ({"paramsFrom": {"n": "sise(params)"}}, "has no function sise"),
        ({"paramsFrom": {"n": "params.a.sise()"}}, "has no function sise"),
        (
            {"dependsOn": [{"count": 1, "selector": {"matchExpressions": [{"key": "a", "operator": "In"}]}}]},
            "values",
        ),
        ({"forEach": {"count": 1}}, "runner: Pool"),
        ({"taskType": None, "stages": [{"name": "s", "taskType": "work"}]}, "spec.stages[s].params"),
        ({"taskType": None, "stages": [{"name": "s", "sleep": "1s", "when": ")"}]}, "spec.stages[s].when"),
    ],
)
def test_a_fault_is_named_by_its_place(spec, said):
    assert said in " ".join(check(**spec).faults)


@pytest.mark.parametrize("spec", [{"taskType": "later"}, {"schedule": {"cron": "0 0 0 1 1 ? 2020"}}])
def test_what_git_may_rightly_apply_is_only_warned_of(spec):
    found = check(**spec)
    assert (found.faults, len(found.warnings)) == ([], 1)


def test_macros_types_and_methods_are_known_names():
    text = "has(params.a) && deps.all(d, type(d) == string && [1].map (x, x).size() > 0) ? dyn(1) : null"
    assert check(paramsFrom={"n": text}).faults == []


def test_a_type_has_its_schemas_checked():
    manifest = {"metadata": {"name": "work"}, "spec": {"image": "i", "paramsSchema": {"type": "nothing"}}}
    assert "spec.paramsSchema" in parse_task_type(manifest, Settings(), START).fault
