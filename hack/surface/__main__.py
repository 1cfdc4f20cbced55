"""Usage: python -m hack.surface [--record]. With --record, lists the release that hack/last-release names."""

import subprocess
import sys
from pathlib import Path

from hack.surface.check import RECORDED_SURFACE, ROOT, find_incompatible_changes, list_surface_in_subprocess
from hack.surface.listing import list_surface

if "--record" in sys.argv:
    release = subprocess.run([ROOT / "hack/last-release"], check=True, text=True, stdout=subprocess.PIPE)
    RECORDED_SURFACE.write_text(list_surface_in_subprocess(Path(release.stdout.strip())))
elif changes := find_incompatible_changes(set(RECORDED_SURFACE.read_text().splitlines()), list_surface(ROOT)):
    sys.exit("\n  ".join(["These changes would break programs written for the last release:", *changes]))
