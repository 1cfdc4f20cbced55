"""Helpers that the tests of the command line share."""

from dataclasses import replace

from typer.testing import CliRunner

from tests.unit.builders import make_task
from treadle.api.task_status import Phase, TaskStatus
from treadle.cli.app import app


def run_treadle(*args):
    return CliRunner().invoke(app, args, catch_exceptions=False)


def task_in_phase(name, phase=Phase.BLOCKED, labels=None, **spec):
    task = make_task({"name": name, "labels": labels or {}}, **spec)
    return replace(
        task, status=TaskStatus(observed_generation=1, phase=phase, reason="WaitingForDependencies")
    )
