"""Fixtures for the tests that run Flux's and Argo CD's own code, which `make test-integrations` builds."""

from tests.cluster.conftest import api, namespace, new_namespace, shared_folder  # noqa: F401
