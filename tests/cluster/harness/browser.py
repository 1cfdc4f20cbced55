"""`treadle dashboard` as a local process, and a real browser to open it in."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.cluster.harness.cluster import KUBECONFIG

expect.set_options(timeout=90_000)


@contextmanager
def run_dashboard(*arguments, kubeconfig=KUBECONFIG):
    """Gives the address that it prints."""
    command = [sys.executable, "-m", "treadle", "dashboard", *arguments]
    env = os.environ | {"KUBECONFIG": str(kubeconfig)}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().strip()
            assert url, "the dashboard did not start"
            yield url
        finally:
            process.send_signal(signal.SIGINT)


@contextmanager
def browser_page(**options):
    """It fails if a script throws, or if the page's own policy has to stop anything."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert found, "No browser. `make test` installs one, and so does hack/browser."
    faults = []
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=found) as browser:
        page = browser.new_page(locale="en-GB", **options)
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
        yield page
    assert not faults, faults
