"""Shares one cluster between tests that need the Helm release in different states.

Tests that need the same state run side by side. One that needs another waits for them, and changes it.
"""

import fcntl
from contextlib import contextmanager
from pathlib import Path

from tests.cluster.harness.cluster import OPERATOR_NAMESPACE, api_path, run
from tests.cluster.harness.waiting import until

VALUES = Path(__file__).with_name("values.yaml")
OPERATOR_PODS = "app.kubernetes.io/name=treadle"

_STATES = {
    "installed": (2, ("--values", VALUES)),
    "idle": (0, ("--set", "replicaCount=0")),
}


def deploy(api, replicas, *arguments):
    run("hack/deploy", *arguments)
    until(lambda: len(operator_pods(api)) == replicas, "the old replicas to go")


def operator_pods(api):
    return api.call("GET", api_path("pods", OPERATOR_NAMESPACE), labelSelector=OPERATOR_PODS)["items"]


@contextmanager
def hold_release(state, api, shared_folder, *, exclusive=False):
    """A test that is `alone` may leave the release in any state."""
    record = shared_folder / "release-state"
    with (shared_folder / "turnstile").open("a") as turnstile, (shared_folder / "users").open("a") as users:
        fcntl.flock(turnstile, fcntl.LOCK_EX)
        wrong = not record.exists() or record.read_text() != state
        fcntl.flock(users, fcntl.LOCK_EX if wrong or exclusive else fcntl.LOCK_SH)
        if wrong:
            record.write_text("")
            replicas, arguments = _STATES[state]
            deploy(api, replicas, *arguments)
        record.write_text("" if exclusive else state)
        if not exclusive:
            fcntl.flock(users, fcntl.LOCK_SH)
        fcntl.flock(turnstile, fcntl.LOCK_UN)
        yield
