"""Tests that the chart's values agree with the operator's settings."""

import json
from pathlib import Path

import jsonschema_rs
import pytest
import yaml

from treadle.api.settings import Settings

CHART = Path(__file__).parents[3] / "charts/treadle"
VALUES = yaml.safe_load((CHART / "values.yaml").read_text())
SETTING_NAMES = [field.alias for field in Settings.model_fields.values()]


def test_the_charts_defaults_match_the_operators_defaults():
    assert Settings.model_validate({name: VALUES[name] for name in SETTING_NAMES}) == Settings()


def test_the_chart_passes_on_every_setting():
    (picked,) = (
        line for line in (CHART / "templates/_helpers.tpl").read_text().splitlines() if "pick .Values" in line
    )
    assert picked.split('"')[1::2] == SETTING_NAMES


@pytest.mark.parametrize(
    "bad",
    [
        {"replicas": 3},
        {"defaults": {"timeout": "5 minutes"}},
        {"defaults": {"timeout": "0s"}},
        {"ceilings": {"cost": "Huge"}},
        {"costOverrides": {"work": 0}},
        {"queues": {"capacity": {"fast": "10"}}},
        {"namespaces": ["Not Valid"]},
    ],
    ids=str,
)
def test_the_schema_rejects_invalid_values(bad):
    schema = jsonschema_rs.validator_for(json.loads((CHART / "values.schema.json").read_text()), offline=True)
    assert schema.is_valid(VALUES)
    assert not schema.is_valid(VALUES | bad)
