"""Where hack/integrations puts what it builds."""

from tests.cluster.harness.cluster import ROOT


def built(project):
    folder = ROOT / ".cluster/integrations" / project
    assert folder.exists(), f"The programs of {project} are not built. `make test-integrations` builds them."
    return folder
