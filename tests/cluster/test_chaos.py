"""Runs a short version of `make chaos`."""

import pytest

from tests.chaos import checker
from tests.chaos.trial import SHORT, run_trial


@pytest.mark.usefixtures("exclusive_cluster")
def test_the_guarantees_hold_during_a_short_chaos_run(namespace, tmp_path):
    found = checker.verdict(run_trial(namespace, tmp_path, SHORT, seed=1))
    assert {name: cases for name, cases in found.items() if cases and name != checker.ALLOWED} == {}
