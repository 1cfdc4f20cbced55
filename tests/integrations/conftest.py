"""Tests with other projects' real code, which `make test-integrations` builds first."""

from tests.cluster.conftest import api, namespace, new_namespace, shared_folder  # noqa: F401
