"""`treadle submit --dry-run` turns its options into a manifest."""

import codecs

import pytest
import yaml

from tests.unit.cli.helpers import run_treadle
from treadle.cli.input.values import parse_params


def dry_run_manifest(*args):
    result = run_treadle("submit", "work", "--dry-run", *args)
    assert result.exit_code == 0, result.output
    return yaml.safe_load(result.stdout)


@pytest.mark.parametrize(
    ("text", "value"),
    [("3", 3), ("-0.5", -0.5), ("true", True), ("[1]", [1]), ('"3"', "3")]
    + [(text, text) for text in ("007", "1.10", "1e3", "NaN", "no", "", "a=b", "$(id)", "[x")],
)
def test_a_param_is_parsed_as_json_only_if_nothing_is_lost(text, value):
    assert dry_run_manifest("-p", f"key={text}")["spec"]["params"] == {"key": value}


def test_params_are_merged_from_files_objects_and_pairs(tmp_path):
    (file := tmp_path / "params.yaml").write_bytes(
        codecs.BOM_UTF16_LE + "to:\r\n  who: Zoë\r\n".encode("utf-16-le")
    )
    params = dry_run_manifest("-p", f"@{file}", "-p", '{"times": 1}', "-p", "to.where=here", "-p", "times=2")[
        "spec"
    ]["params"]
    assert params == {"to": {"who": "Zoë", "where": "here"}, "times": 2}


def test_only_a_task_with_a_generated_name_gets_a_default_ttl():
    assert dry_run_manifest()["spec"]["ttlAfterFinished"] == "1d"
    assert dry_run_manifest("--name", "mine")["spec"] == {"taskType": "work"}


def test_overriding_a_param_in_a_yaml_alias_does_not_change_its_anchor():
    params = parse_params(["{source: &db {host: prod}, target: *db}", "target.host=staging"])
    assert params == {"source": {"host": "prod"}, "target": {"host": "staging"}}
