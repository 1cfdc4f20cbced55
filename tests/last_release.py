"""Finds the source of the last release, for the tests that compare the working tree with it."""

import subprocess
from pathlib import Path

import pytest

_NO_HISTORY = 3


def source_or_skip():
    script = Path(__file__).parents[1] / "hack/last-release"
    done = subprocess.run([script], text=True, capture_output=True)
    if done.returncode == _NO_HISTORY:
        pytest.skip(done.stderr.strip())
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.strip())
