"""Each pool's secret, derived from one key of the installation.

So the operator only ever creates Secrets in users' namespaces, and needs no right to read any there.
"""

import base64
import hmac
import secrets
from contextlib import suppress

from treadle.api import names
from treadle.kube.client import ConflictError, KubeClient, NotFoundError
from treadle.kube.resources import SECRETS

_NAME = "treadle-pool-key"


class PoolKeys:
    def __init__(self, client: KubeClient, namespace: str) -> None:
        self._client = client
        self._namespace = namespace
        self._key = b""

    async def load(self) -> None:
        """Reads the key, or makes it. If it has been deleted, the one in use is put back."""
        path = SECRETS.path(self._namespace, _NAME)
        try:
            stored = await self._client.get(path)
        except NotFoundError:
            metadata = {
                "name": _NAME,
                "namespace": self._namespace,
                "labels": {names.MANAGED_BY_LABEL: names.MANAGED_BY},
            }
            data = {"key": base64.b64encode(self._key or secrets.token_bytes(32)).decode()}
            with suppress(ConflictError):
                await self._client.create(SECRETS, {"metadata": metadata, "immutable": True, "data": data})
            stored = await self._client.get(path)
        self._key = base64.b64decode(stored["data"]["key"])

    def secret(self, pool: str) -> str:
        assert self._key, "the key is loaded before any pool is tended"
        return hmac.digest(self._key, pool.encode(), "sha256").hex()
