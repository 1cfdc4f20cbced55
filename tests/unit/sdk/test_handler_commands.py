"""Tests `treadle run` and `treadle manifest` on a module of handlers."""

import json
import subprocess
import sys

import pytest
import yaml

MODULE = '''
from pydantic import BaseModel
import treadle

print("noise at import")

class Size(BaseModel):
    width: int

@treadle.handler("resize", cost="Large", max_attempts=5)
def resize_image(ctx: treadle.Context[Size]):
    """Resize an image."""
    print("noise at work")
    return ctx.params.width * 2

class Sent(BaseModel):
    count: int = 0

def send_mail(ctx: treadle.Context[dict, Sent]):
    raise treadle.UnrecoverableError("No address.")

def not_a_handler(text): ...
'''


@pytest.fixture
def cli(tmp_path):
    (tmp_path / "work.py").write_text(MODULE)
    command = [sys.executable, "-P", "-m", "treadle"]
    return lambda *arguments: subprocess.run(
        [*command, *arguments], cwd=tmp_path, capture_output=True, text=True
    )


def test_treadle_run_prints_the_report_and_sets_the_exit_code(cli, tmp_path):
    (tmp_path / "params.yaml").write_text("width: 4\r\n", encoding="utf-16")
    for params in ('{"width": 4}', "@params.yaml"):
        done = cli("run", "work:resize_image", "--params", params)
        assert (done.returncode, json.loads(done.stdout)) == (0, {"result": 8})
    failed = cli("run", "work:send_mail")
    assert (failed.returncode, json.loads(failed.stdout)["error"]["retry"]) == (1, False)
    assert "--params: expected a map" in cli("run", "work:send_mail", "--params", "[1]").stderr


def test_treadle_manifest_prints_a_task_type_for_each_handler(cli):
    resize, mail = yaml.safe_load_all(cli("manifest", "work", "--image", "shop:1").stdout)
    assert (resize["metadata"]["name"], mail["metadata"]["name"]) == ("resize", "send-mail")
    assert resize["spec"].pop("paramsSchema")["required"] == ["width"]
    assert resize["spec"] == {
        "title": "Resize an image",
        "runner": "Pool",
        "image": "shop:1",
        "handler": "work:resize_image",
        "cost": "Large",
        "maxAttempts": 5,
    }
    assert list(mail["spec"]["stateSchemas"][0]["schema"]["properties"]) == ["count"]
    assert "Pass --image" in cli("manifest", "work").stderr
