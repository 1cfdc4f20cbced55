"""Shares one cluster between tests that need the Helm release in different states.

Tests that need the same state run at the same time. A test that needs another state waits for them to
finish, and then changes it. The tests run in several processes, so file locks coordinate them.
"""

import fcntl
from contextlib import contextmanager
from pathlib import Path

from tests.cluster.harness.cluster import OPERATOR_NAMESPACE, api_path, run
from tests.cluster.harness.waiting import until

VALUES = Path(__file__).with_name("values.yaml")
OPERATOR_PODS = "app.kubernetes.io/name=treadle"

# For each state, the number of replicas and the arguments for `helm upgrade`.
_STATES = {
    "installed": (2, ("--values", VALUES)),
    "idle": (0, ("--set", "replicaCount=0")),
}


def deploy(api, replicas, *arguments):
    run("hack/deploy", *arguments)
    until(lambda: len(operator_pods(api)) == replicas, "the old replicas to be deleted")


def operator_pods(api):
    return api.call("GET", api_path("pods", OPERATOR_NAMESPACE), labelSelector=OPERATOR_PODS)["items"]


@contextmanager
def hold_release(state, api, shared_folder, *, exclusive=False):
    """Puts the release in `state` and keeps it there. If `state` is None, the release is left as it is.

    An `exclusive` holder may leave the release in any state.
    """
    state_file = shared_folder / "release-state"
    # The entry lock keeps new tests out while one test waits for exclusive use, so that it cannot starve.
    with (shared_folder / "entry").open("a") as entry_lock, (shared_folder / "users").open("a") as users_lock:
        fcntl.flock(entry_lock, fcntl.LOCK_EX)
        needs_deploy = state and (not state_file.exists() or state_file.read_text() != state)
        fcntl.flock(users_lock, fcntl.LOCK_EX if needs_deploy or exclusive else fcntl.LOCK_SH)
        if needs_deploy:
            state_file.write_text("")
            replicas, arguments = _STATES[state]
            deploy(api, replicas, *arguments)
        state_file.write_text("" if exclusive else state)
        if not exclusive:
            fcntl.flock(users_lock, fcntl.LOCK_SH)
        fcntl.flock(entry_lock, fcntl.LOCK_UN)
        yield
