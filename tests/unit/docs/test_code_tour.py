"""Checks that the files, classes and functions that the code tour names exist where it says."""

import re

from tests.unit.docs.pages import ROOT, read_prose

SOURCE = ROOT / "operator/treadle"
TOUR = " ".join(read_prose("docs/code-tour.md").split())


def find_path(path):
    return (ROOT if path.startswith(("tests/", "operator/")) else SOURCE) / path


def test_every_path_exists():
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", TOUR)
    assert paths
    assert [path for path in paths if not find_path(path).exists()] == []


def test_every_name_is_defined_in_the_file_that_is_given_for_it():
    references = re.findall(r"`(\w+)` (?:in|from) `([\w/]+\.py)`", TOUR)
    assert references
    for name, path in references:
        definition = rf"^(class {name}\b|def {name}\(|{name}[ :])"
        assert re.search(definition, find_path(path).read_text(), re.MULTILINE), f"{name} is not in {path}"
