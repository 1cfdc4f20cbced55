"""Usage: python -m hack.surface [--record]. With --record, lists the release that hack/last-release names."""

import subprocess
import sys
from pathlib import Path

from hack.surface.check import RECORD, ROOT, incompatible_changes, listing_of
from hack.surface.listing import surface

if "--record" in sys.argv:
    release = subprocess.run([ROOT / "hack/last-release"], check=True, text=True, stdout=subprocess.PIPE)
    RECORD.write_text(listing_of(Path(release.stdout.strip())))
elif changes := incompatible_changes(set(RECORD.read_text().splitlines()), surface(ROOT)):
    sys.exit("\n  ".join(["These changes would break programs written for the last release:", *changes]))
