"""Checks that the links between pages work, and that the index and the CLI reference are complete."""

import re

import pytest
import typer.main

from tests.unit.docs.pages import PAGES, ROOT, read_prose
from treadle.cli.app import app


def find_relative_links(page):
    """Yields each link as it is written, the file that it points to, and its anchor."""
    for link in re.findall(r"\]\(([^)\s]+)\)", read_prose(page)):
        if not link.startswith(("https://", "http://")):
            path, _, anchor = link.partition("#")
            yield link, ((ROOT / page).parent / path if path else ROOT / page).resolve(), anchor


def find_anchors(page):
    """Returns the anchors that GitHub generates for the headings of a page."""
    headings = re.findall(r"^#+ (.+)$", read_prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_and_anchors_resolve(page):
    broken = [
        link
        for link, file, anchor in find_relative_links(page)
        if not file.exists() or (anchor and anchor not in find_anchors(file))
    ]
    assert broken == []


def test_the_index_links_to_every_page():
    linked = {file for _, file, _ in find_relative_links("docs/README.md")}
    unlinked = [page for page in PAGES if (ROOT / page).resolve() not in linked]
    assert unlinked == ["README.md", "docs/README.md"]


def test_the_cli_reference_lists_every_command():
    reference = read_prose("docs/reference/cli.md")
    commands = [name for name, command in typer.main.get_command(app).commands.items() if not command.hidden]
    assert [name for name in commands if f"`{name}`" not in reference] == []
