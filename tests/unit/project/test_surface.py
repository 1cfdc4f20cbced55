"""Tests that the compatibility check finds each kind of breaking change, and accepts additions."""

from typing import Annotated

import pytest
import typer

from hack.surface.check import RECORDED_SURFACE, find_incompatible_changes, list_surface_in_subprocess
from hack.surface.listing import list_command, list_python_object, list_schema_fields
from tests import last_release


def test_the_recorded_surface_matches_the_last_release():
    assert RECORDED_SURFACE.read_text() == list_surface_in_subprocess(last_release.source_or_skip())


def test_the_recorded_surface_covers_each_kind_of_interface():
    assert {
        "python treadle.handler",
        "python treadle.Context.progress",
        "python treadle.client.Client(scope=)",
        "python treadle.client.Client.wait(timeout=)",
        "python treadle.client.Task.status.run_id",
        "cli treadle operator --lease-namespace",
        "cli treadle operator --log-level = debug",
        "crd Task/v1alpha1.spec.forEach.maxFailed",
        "crd TaskType/v1alpha1.spec.runner = Pool",
        "helm values.networkPolicy.enabled",
        "metric treadle_queue_load",
    } <= set(RECORDED_SURFACE.read_text().splitlines())


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda name, wait=None, retries=0: None, []),
        (lambda name=None, wait=None: None, []),
        (lambda name: None, ["removed: f(1: wait)", "removed: f(wait=)"]),
        (lambda name, *, wait=None: None, ["removed: f(1: wait)"]),
        (lambda name, wait=None, /: None, ["removed: f(name=)", "removed: f(wait=)"]),
        (lambda name, wait: None, ["newly required: f requires wait"]),
        (lambda name, wait=None, *, scope: None, ["newly required: f requires scope"]),
    ],
)
def test_incompatible_changes_to_a_function_are_found(changed, expected):
    released = set(list_python_object("f", lambda name, wait=None: None))
    assert find_incompatible_changes(released, set(list_python_object("f", changed))) == expected


@pytest.mark.parametrize(
    ("properties", "required", "expected"),
    [
        ({"mode": {"enum": ["A", "B", "C"]}, "new": {"required": ["part"]}}, [], []),
        ({"mode": {"enum": ["A"]}}, [], ["removed: spec.mode = B"]),
        ({"mode": {"enum": ["A", "B"]}}, ["mode"], ["newly required: spec requires mode"]),
        ({}, [], ["removed: spec.mode", "removed: spec.mode = A", "removed: spec.mode = B"]),
    ],
)
def test_incompatible_changes_to_a_schema_are_found(properties, required, expected):
    released = set(list_schema_fields("spec", {"properties": {"mode": {"enum": ["A", "B"]}}}, {}))
    current = set(list_schema_fields("spec", {"properties": properties, "required": required}, {}))
    assert find_incompatible_changes(released, current) == expected


def test_incompatible_changes_to_a_command_are_found():
    def released(namespace: Annotated[str, typer.Option("--namespace", "-n")] = ""): ...

    def current(name: str, namespace: Annotated[str, typer.Option("--namespace")] = ""): ...

    def lines(function):
        app = typer.Typer()
        app.command()(function)
        return set(list_command("get", typer.main.get_command(app)))

    assert find_incompatible_changes(lines(released), lines(current)) == [
        "newly required: get requires <argument 1>",
        "removed: get -n",
    ]
