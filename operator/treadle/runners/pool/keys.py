"""Derives each pool's secret from one key for the whole installation.

As a result, the operator only creates Secrets in users' namespaces, and needs no permission to read them.
"""

import base64
import hmac
import secrets
from contextlib import suppress

from treadle.api import names
from treadle.kube.client import ConflictError, NotFoundError
from treadle.kube.resources import SECRETS
from treadle.kube.store import Store

_SECRET_NAME = "treadle-pool-key"


class PoolKeys:
    def __init__(self, store: Store, namespace: str) -> None:
        self._store = store
        self._namespace = namespace
        self._key = b""

    async def load(self) -> None:
        """Reads the key, or creates it. If its Secret was deleted, the key in use is stored again."""
        try:
            stored = await self._store.get(SECRETS, self._namespace, _SECRET_NAME)
        except NotFoundError:
            labels = {names.MANAGED_BY_LABEL: names.MANAGED_BY}
            metadata = {"name": _SECRET_NAME, "namespace": self._namespace, "labels": labels}
            data = {"key": base64.b64encode(self._key or secrets.token_bytes(32)).decode()}
            with suppress(ConflictError):
                await self._store.create(SECRETS, {"metadata": metadata, "immutable": True, "data": data})
            stored = await self._store.get(SECRETS, self._namespace, _SECRET_NAME)
        self._key = base64.b64decode(stored["data"]["key"])

    def secret_for(self, pool_uid: str) -> str:
        assert self._key, "the key is loaded before any pool is reconciled"
        return hmac.digest(self._key, pool_uid.encode(), "sha256").hex()
