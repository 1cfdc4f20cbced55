"""Runs a short version of `make chaos`."""

import pytest

from tests.chaos import checker
from tests.chaos.scenario import SHORT, run_scenario


@pytest.mark.usefixtures("exclusive_cluster")
def test_the_guarantees_hold_during_a_short_chaos_run(namespace, tmp_path):
    violations = checker.find_violations(run_scenario(namespace, tmp_path, SHORT, seed=1))
    assert {name: cases for name, cases in violations.items() if cases and name != checker.ALLOWED} == {}
