"""What the run webhook is told of a run."""

import json
from dataclasses import replace

import pytest

from tests.unit.builders import Story
from treadle.core.run_records import cloud_event
from treadle.core.sightings import Exited


@pytest.mark.parametrize(
    ("returned", "stored"), [(300.0, 300), ([{"deep": -2.0}], [{"deep": -2}]), (1e20, 10**20), (2.5, 2.5)]
)
def test_a_long_result_is_sent_whole_though_the_api_server_rewrites_its_numbers(returned, stored):
    story, text = Story(), "x" * 5000
    story.attempt(Exited(0, json.dumps({"result": {"number": returned, "text": text}}).encode()))
    read_back = replace(story.at.task, status=story.status.but(result={"number": stored, "text": text}))
    data = cloud_event(read_back, read_back.status.history[0])["data"]
    assert (data["mayBeClipped"], data["result"]) == (False, {"number": stored, "text": text})
