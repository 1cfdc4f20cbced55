"""Tests that a worker stays small."""

import subprocess
import sys

ENTRY_POINTS = "treadle.worker.server, treadle.worker.fork_server, treadle.worker.job"


def test_a_worker_imports_no_large_dependencies():
    program = f"import sys, {ENTRY_POINTS}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert {"pydantic", "kopf", "kubernetes", "aiohttp"}.isdisjoint(modules)
