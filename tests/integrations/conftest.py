"""Tests with other projects' real code, which `make test-integrations` builds first."""

from tests.cluster.conftest import api, new_space, shared_folder, space  # noqa: F401
