"""Compares a public surface with the one recorded for the last release."""

import os
import subprocess
import sys
from pathlib import Path

from hack.surface.listing import REQUIRES

ROOT = Path(__file__).parents[2]
RECORDED_SURFACE = Path(__file__).with_name("last-release.txt")


def find_incompatible_changes(released: set[str], current: set[str]) -> list[str]:
    removed = [f"removed: {line}" for line in released - current if REQUIRES not in line]
    required = [
        f"newly required: {line}"
        for line in current - released
        if REQUIRES in line and line.partition(REQUIRES)[0] in released
    ]
    return sorted(removed + required)


def list_surface_in_subprocess(folder: Path) -> str:
    """Lists a source tree's surface in a subprocess, which imports that tree's `treadle` package."""
    return subprocess.run(
        [sys.executable, "-m", "hack.surface.listing", folder],
        env=os.environ | {"PYTHONPATH": str(folder / "operator")},
        cwd=ROOT,
        check=True,
        text=True,
        stdout=subprocess.PIPE,
    ).stdout
