"""Tests the CloudEvent that the run webhook receives."""

import json
from dataclasses import replace

import pytest

from tests.unit.builders import TaskScenario
from treadle.api.base import copy_with
from treadle.core.attempts.states import Exited
from treadle.core.reporting.cloud_events import build_cloud_event


@pytest.mark.parametrize(
    ("returned", "stored"), [(300.0, 300), ([{"deep": -2.0}], [{"deep": -2}]), (1e20, 10**20), (2.5, 2.5)]
)
def test_a_long_result_is_sent_in_full_although_the_api_server_rewrites_its_numbers(returned, stored):
    scenario, text = TaskScenario(), "x" * 5000
    scenario.attempt(Exited(0, json.dumps({"result": {"number": returned, "text": text}}).encode()))
    read_back = replace(
        scenario.snapshot.task, status=copy_with(scenario.status, result={"number": stored, "text": text})
    )
    data = build_cloud_event(read_back, read_back.status.history[0])["data"]
    assert (data["mayBeClipped"], data["result"]) == (False, {"number": stored, "text": text})
