"""Tests that a benchmark's check can fail for figures that a replica could really reach."""

import pytest

from benchmarks.report import Report
from benchmarks.scale import check_memory_growth


@pytest.mark.parametrize(
    ("mebibytes", "met"), [((53, 77, 197), True), ((53, 60, 197), False), ((53, 53, 197), False)]
)
def test_memory_that_grows_faster_than_the_number_of_tasks_misses_its_target(mebibytes, met):
    report = Report()
    check_memory_growth(report, *mebibytes)
    assert (report.missed == []) == met
