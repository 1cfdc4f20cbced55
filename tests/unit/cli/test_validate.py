"""`treadle validate`. tests/cluster/test_validate.py holds the same table against the API server."""

import pytest
from typer.testing import CliRunner

from tests.cluster.harness.cluster import ROOT
from tests.manifests import BAD, GOOD, about, staged, task, task_type
from treadle.cli.app import app
from treadle.cli.input.kubectl_yaml import dump_yaml

TYPE = task_type(paramsSchema={"properties": {"size": {"type": "integer"}}})


@pytest.fixture
def validate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def validate(*arguments, stdin=None, **files):
        for name, held in files.items():
            (tmp_path / f"{name}.yaml").write_text(held if isinstance(held, str) else dump_yaml(held))
        done = CliRunner().invoke(app, ["validate", *(arguments or ["."])], stdin, catch_exceptions=False)
        return done.exit_code, done.stdout + done.stderr

    return validate


def test_each_manifest_of_the_table_gets_its_verdict(validate):
    assert [each for each in GOOD if validate(a=[each])[0] != 0] == []
    assert [each for each in BAD if validate(a=[each])[0] != 1] == []


def test_the_examples_are_clean(validate):
    code, said = validate("--strict", str(ROOT / "examples"))
    assert code == 0, said


@pytest.mark.parametrize(
    ("manifest", "line", "said"),
    [
        (
            task(params={"a": 1, "size": "big"}),
            9,
            'Task task: spec.params.size: "big" is not of type "integer"',
        ),
        (task(timeOut="1m"), 7, "spec.timeOut: unknown field; did you mean timeout?"),
        (task(timeout=30), 7, "must be a duration such as 500ms, 90s, 1h30m or 7d, not 30"),
        (task(schedule={"cron": "@daily", "timeZone": "Paris"}), 9, "Europe/Paris"),
        (staged({"name": "a", "sleep": "1s"}, {"name": "b", "sleep": "1s", "when": ")"}), 12, "is not CEL"),
        (about(labels={"tier": 1}), 6, "must be text, not 1; put it in quotes"),
        (task() | {"apiVersion": "treadle.dev/v1"}, 1, "must be treadle.dev/v1alpha1"),
        (task() | {"apiVersion": "v1"}, 1, "must be treadle.dev/v1alpha1"),
        (task() | {"kind": "Tasktype"}, 2, "must be Task or TaskType"),
        (task_type(paramsSchema={"type": "nothing"}), 8, "spec.paramsSchema"),
        ({"replicaCount": 2}, 1, "needs apiVersion and kind"),
    ],
)
def test_a_fault_has_its_file_and_line(validate, manifest, line, said):
    code, output = validate(a=[manifest], b=[TYPE])
    (error,) = (each for each in output.splitlines() if ": error: " in each)
    assert (code, error.partition(": ")[0]) == (1, f"a.yaml:{line}")
    assert said in error


def test_a_task_meets_only_a_type_that_may_be_in_its_namespace(validate):
    elsewhere = TYPE | {"metadata": {"name": "work", "namespace": "other"}}
    assert validate(a=[task(params={"size": "big"}), elsewhere])[0] == 1
    code, said = validate(".", "-n", "shop")
    assert (code, "TaskType work is not in these files" in said) == (0, True)
    assert validate(".", "-n", "shop", "--strict")[0] == 1


def test_other_kinds_are_skipped_and_bad_syntax_hides_nothing(validate):
    tekton = task(steps=[]) | {"apiVersion": "tekton.dev/v1"}
    code, said = validate(a="kind: [", b=[tekton, TYPE, TYPE, task(cost=0)])
    assert code == 1
    for part in ("a.yaml:1: error: not YAML", "is also at b.yaml:9", "spec.cost", "skipped 1 other object"):
        assert part in said


def test_ceilings_are_checked_when_the_settings_are_given(validate):
    assert validate("a.yaml", a=[task(priority="High")], settings="ceilings: {priority: 60}")[0] == 0
    assert "ceiling of 60" in validate("a.yaml", "--config", "settings.yaml")[1]


def test_a_pipeline_with_nothing_to_check_fails(validate):
    assert validate("-", stdin=dump_yaml([task()]))[0] == 0
    assert [validate("-", stdin="")[0], validate("missing.yaml")[0], validate(".")[0]] == [2, 2, 2]


def test_a_manifest_cannot_write_to_the_terminal(validate):
    assert "\\x1b[2J" in validate(a=[task(**{"\x1b[2J": 1})])[1]
