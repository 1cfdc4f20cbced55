"""Reading users' files. tests/cluster/test_validate.py holds the same reader against kubectl."""

import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from treadle.cli.input.files import (
    InputFileError,
    UnreadableError,
    list_manifest_files,
    read_manifests,
    read_option,
)
from treadle.cli.input.kubectl_yaml import dump_yaml, parse_documents

TWO = "kind: A\nspec:\n  script: |\n    café\n    two\n---\n# nothing\n--- # next\nkind: B\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(data):
        (tmp_path / "f.yaml").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_manifests("f.yaml")

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"), [("", "utf-8"), *(("\ufeff", f"utf-{n}") for n in ("8", "16-le", "16-be", "32-le"))]
)
def test_a_file_is_the_same_however_it_was_saved(read, mark, encoding, newline):
    first, second = read((mark + TWO).replace("\n", newline).encode(encoding))
    assert first.body == {"kind": "A", "spec": {"script": "café\ntwo\n"}}
    assert (first.where(("spec", "script", "deeper")), second.where()) == ("f.yaml:3", "f.yaml:9")


def test_lists_and_streams_of_json_are_opened(read):
    jobs = {"apiVersion": "batch/v1", "kind": "JobList", "items": [{"spec": 1}]}
    text = json.dumps({"kind": "List", "items": [{"kind": "A"}, jobs]}, indent="\t")
    found = read(text + "\n" + json.dumps({"kind": "😀"}))
    assert [(each.body["kind"], each.where()) for each in found] == [
        ("A", "f.yaml:4"),
        ("Job", "f.yaml:11"),
        ("😀", "f.yaml:18"),
    ]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ("a: 1\n---\nb: 1\nb: 2", "f.yaml:4: the key 'b' is also on line 3"),
        ('{"a": 1,\n"a": 2}', "f.yaml:2: the key 'a' is also on line 1"),
        ('{"a": "\\ud83d\\ude00", "a": 2}', "f.yaml:1: the key 'a' is given twice"),
        ("a: 1\nb: café".encode("cp1252"), "f.yaml:2: the byte 0xE9 is not UTF-8"),
        ("a: 1".encode("utf-16-le"), "no byte-order mark"),
        ("a:\n\tb: 1", "f.yaml:2: .* indent with spaces"),
        ("a: 1\nb: \x1b", r"f.yaml:2: .* U\+001B"),
        ("a: {{ .Values.a }}", "render the template"),
        ("cron: *5", "quote it"),
        ("a: &a [*a]", "has no anchor"),
        ("a: .inf", "JSON has no .inf"),
        ("- kind: A", "expected an object"),
        ("a: " + "[" * 300 + "]" * 300, "nested more than"),
        (BOMB, "aliases expand"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_cannot_be_read_is_refused_with_its_line(read, data, said):
    with pytest.raises(InputFileError, match=said):
        read(data)


def test_a_key_that_becomes_a_boolean_is_pointed_out(capsys):
    assert read_option('{n: 1, "y": 2}', "--params") == {"false": 1, "y": 2}
    assert 'write "n" to keep it' in capsys.readouterr().err


def test_an_option_may_name_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("day: 2030-01-02".encode("utf-16"))))
    assert read_option("@-", "--params") == {"day": "2030-01-02"}


def test_a_folder_gives_its_manifests(tmp_path):
    (tmp_path / "outer/inner").mkdir(parents=True)
    for name in ("outer/b.yml", "outer/a.json", "outer/notes.md", "outer/inner/c.yaml"):
        (tmp_path / name).touch()
    assert list_manifest_files(f"{tmp_path}/outer") == [f"{tmp_path}/outer/a.json", f"{tmp_path}/outer/b.yml"]
    assert len(list_manifest_files(str(tmp_path), recursive=True)) == 3
    with pytest.raises(UnreadableError, match="--recursive"):
        list_manifest_files(str(tmp_path))


@given(st.text() | st.text("yn01eox._-+:<~ \n\r\ufeff") | st.sampled_from(["<<", ".inf", "a\n---\nb"]))
def test_text_that_is_written_is_read_back(text):
    assert [each.value for each in parse_documents(dump_yaml([{text: text}]))] == [{text: text}]
