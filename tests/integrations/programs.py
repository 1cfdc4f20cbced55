"""Finds the programs that hack/integrations builds."""

from tests.cluster.harness.cluster import ROOT


def programs_folder(project):
    folder = ROOT / ".cluster/integrations" / project
    assert folder.exists(), f"The programs of {project} are not built. `make test-integrations` builds them."
    return folder
