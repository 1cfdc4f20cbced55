"""Durations, names, params, result files and the settings file."""

import json
import re
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.unit.builders import after, make_task, make_task_type
from treadle.api.durations import format_duration, parse_duration
from treadle.api.names import label_value
from treadle.cli.input.files import InputFileError, load_settings
from treadle.core.attempts.environment import params_as_env
from treadle.core.attempts.results import AttemptSuccess, interpret_exit
from treadle.core.attempts.states import Exited


@pytest.mark.parametrize(
    ("text", "seconds"), [("500ms", 0.5), ("90s", 90), ("1h30m", 5400), ("7d", 604800), ("1.5m", 90)]
)
def test_durations_are_read(text, seconds):
    assert parse_duration(text).total_seconds() == seconds


@pytest.mark.parametrize("text", ["", "5", "5 m", "-1s", "1w", "1s\n", "9" * 30 + "d", "\u0665s"])
def test_bad_durations_are_refused(text):
    with pytest.raises(ValueError, match="must be"):
        parse_duration(text)


@given(st.integers(0, 3650 * 86_400_000))
def test_a_duration_survives_being_written(milliseconds):
    duration = timedelta(milliseconds=milliseconds)
    assert parse_duration(format_duration(duration)) == duration


@given(st.from_regex(r"[a-z0-9]{40,60}([-.][a-z0-9]){0,90}", fullmatch=True))
def test_any_name_becomes_a_distinct_label_value(name):
    assert re.fullmatch(r"[a-z0-9]([-.a-z0-9]{0,61}[a-z0-9])?", label_value(name))
    assert label_value(name + "a") != label_value(name + "b")


def test_only_short_unambiguous_scalars_become_variables():
    params = {
        "a-b": 1,
        "a_b": 2,
        "long": "x" * 4097,
        "nul": "\0",
        "list": [],
        "pi": 3.5,
        "dryRun": False,
        "e": "",
    }
    assert params_as_env(params) == {
        "TREADLE_PARAM_PI": "3.5",
        "TREADLE_PARAM_DRYRUN": "false",
        "TREADLE_PARAM_E": "",
    }


def test_the_order_of_params_is_no_change():
    assert make_task(params={"a": 1, "b": 2}).work_hash == make_task(params={"b": 2, "a": 1}).work_hash
    assert make_task(params={}).work_hash == make_task().work_hash != make_task(params={"a": 1}).work_hash


@pytest.mark.parametrize(
    "time", ["0000-01-01T00:00:00Z", "9999-12-31T23:59:59-23:00", "2030-06-30T23:59:60Z"]
)
def test_a_time_that_python_cannot_hold_is_a_fault_of_that_field(time):
    assert make_task(runAt=time).fault.startswith("spec.runAt: ")


@pytest.mark.parametrize(
    "schema",
    [
        {"$ref": "other.json"},
        {"$ref": "#anchor"},
        {"items": {"$dynamicRef": "#a"}},
        {"not": {"$id": "inner"}},
    ],
    ids=str,
)
def test_a_schema_may_refer_only_to_places_in_itself(schema):
    assert "is not supported; use a $ref such as" in make_task_type(paramsSchema=schema).fault


def nested(levels, leaf):
    return {"a": nested(levels - 1, leaf)} if levels else leaf


AGAIN = {"type": "object", "properties": {"a": {"$ref": "#"}}}
DOUBLING = {f"d{i}": {"allOf": [{"$ref": f"#/$defs/d{i + 1}"}] * 2} for i in range(60)} | {"d60": {}}


@pytest.mark.parametrize(
    "schema",
    [{"$defs": DOUBLING, "$ref": "#/$defs/d0"}, {"anyOf": [AGAIN | {"required": ["a"]}, AGAIN]}],
    ids=["doubling", "branching recursion"],
)
def test_params_that_would_take_for_ever_to_check_are_refused(schema):
    assert "would repeat over 1000 steps" in make_task_type(paramsSchema=schema).schema.fault(
        nested(60, 1), "spec.params"
    )


def test_recursive_and_shared_definitions_work_on_large_params():
    assert make_task_type(paramsSchema=AGAIN).schema.fault(nested(60, {}), "spec.params") is None
    assert (
        make_task_type(paramsSchema=AGAIN).schema.fault(nested(2, 1), "spec.params")
        == 'spec.params.a.a: 1 is not of type "object"'
    )
    rows = {"$defs": {"n": {"type": "integer"}}, "properties": {"rows": {"items": {"$ref": "#/$defs/n"}}}}
    assert make_task_type(paramsSchema=rows).schema.fault({"rows": [1] * 5000}, "spec.params") is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_result_file_is_read_however_it_was_saved(encoding):
    verdict = interpret_exit(Exited(0, '{"result": {"é": null}}\r\n'.encode(encoding)))
    assert verdict.report.result == {"é": None}


@pytest.mark.parametrize("output", [b"", b"\n", b"{}", b'{"error": null}'])
def test_saying_nothing_is_success(output):
    assert isinstance(interpret_exit(Exited(0, output)), AttemptSuccess)


@pytest.mark.parametrize(
    ("output", "complaint"),
    [
        (b"42", "does not hold a JSON object"),
        (b'{"result": NaN}', "result: holds NaN"),
        (b'{"result": 1e999}', "result: holds NaN"),
        (b'{"result": "\\ud800"}', "result: holds NaN, infinity or invalid Unicode"),
        (b'{"result": 1' + b"0" * 400 + b"}", "result: holds a number too large"),
        (b'{"error": {"message": "\\ud800"}}', "error.message"),
        (b'{"\\ud800": 1}', "unknown field"),
        (b'{"state": [1]}', "state: "),
        (b'{"error": {"retry": 30}}', "error.retry: must be false or an RFC 3339 time"),
        (b'{"error": {"retry": "30"}}', "error.retry: must be false or an RFC 3339 time"),
        (b'{"error": {"retry": "2030-01-01T00:00:00"}}', "error.retry: must be false or an RFC 3339 time"),
        (b'{"error": {"retry": "1970-01-01T00:00:00+01:00"}}', "years 1970 to 9000"),
        (b'{"runAt": 30}', "runAt: must be an RFC 3339 time"),
        (b"[" * 100_000, "is not JSON"),
        (b"\xff\xfe\xfd", "is not JSON"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_result_that_cannot_be_stored_fails_the_attempt(output, complaint):
    cause = interpret_exit(Exited(0, output)).cause
    assert cause.reason == "InvalidResult"
    assert complaint in cause.message
    assert json.loads(cause.model_dump_json())["message"] == cause.message


def test_a_crash_matters_more_than_the_half_written_file_it_left():
    assert interpret_exit(Exited(139, b'{"resu')).cause.message == "The work exited with code 139"


def test_a_retry_time_is_read_in_its_zone():
    assert interpret_exit(Exited(1, b'{"error": {"retry": "2030-01-01T21:01:00+09:00"}}')).retry == after(60)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_are_read_however_they_were_saved(tmp_path, encoding):
    (tmp_path / "s.yaml").write_text("queues:\r\n  defaultCapacity: 7\r\n", encoding=encoding)
    assert load_settings(tmp_path / "s.yaml", None).queues.default_capacity == 7


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("defaults: {timeout: 5}", "defaults.timeout: must be a duration"),
        ("queue: {}", "queue: is not a field"),
        ("[", "not YAML"),
        ("- a", "expected a map"),
    ],
)
def test_bad_settings_name_the_field(tmp_path, text, complaint):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(InputFileError, match=complaint):
        load_settings(tmp_path / "s.yaml", None)
