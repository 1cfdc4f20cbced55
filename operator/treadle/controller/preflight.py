"""Waits for the CRDs and the Lease namespace before a replica starts, and logs what is missing."""

import logging
from contextlib import suppress

from treadle.api.names import API_VERSION
from treadle.kube.backoff import retry_until_success
from treadle.kube.client import (
    ApiError,
    ConflictError,
    KindMissingError,
    KubeClient,
    KubeError,
    NotFoundError,
)
from treadle.kube.resources import NAMESPACES, TASK_TYPES, TASKS

log = logging.getLogger(__name__)


async def wait_for_prerequisites(client: KubeClient, lease_namespace: str) -> None:
    await retry_until_success(lambda: _require_crds(client), "start")
    await retry_until_success(lambda: _ensure_namespace(client, lease_namespace), "find the Lease namespace")


async def _require_crds(client: KubeClient) -> None:
    """Helm creates the CRDs and the operator together, and kopf discovers resources only once."""
    served = set()
    with suppress(KindMissingError):
        served = {resource["name"] for resource in (await client.get(f"/apis/{API_VERSION}"))["resources"]}
    if not {TASKS.plural, TASK_TYPES.plural} <= served:
        raise KubeError("Treadle's CRDs are not installed. Install the chart, or `kubectl apply -f crds/`.")


async def _ensure_namespace(client: KubeClient, name: str) -> None:
    """Creates the namespace for a replica outside the cluster. A replica in a pod gets a 403 here."""
    try:
        await client.get(NAMESPACES.path(None, name))
    except NotFoundError:
        log.info("Creating namespace %s to hold Leases", name)
        with suppress(ConflictError):
            await client.create(NAMESPACES, {"metadata": {"name": name}})
    except ApiError as error:
        if error.status != 403:
            raise
