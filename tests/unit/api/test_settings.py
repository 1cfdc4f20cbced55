"""Tests loading the operator's settings file."""

import pytest

from treadle.cli.input.files import InputFileError, load_settings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_settings_file_is_read_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "s.yaml").write_text("queues:\r\n  defaultCapacity: 7\r\n", encoding=encoding)
    assert load_settings(tmp_path / "s.yaml", None).queues.default_capacity == 7


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("defaults: {timeout: 5}", "defaults.timeout: must be a duration"),
        ("queue: {}", "queue: is not a field"),
        ("[", "not YAML"),
        ("- a", "expected a map"),
    ],
)
def test_an_error_in_the_settings_names_the_field(tmp_path, text, expected_message):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(InputFileError, match=expected_message):
        load_settings(tmp_path / "s.yaml", None)
