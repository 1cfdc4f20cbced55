"""The Python client for Treadle. Install the `client` extra to use it.

    from treadle.client import Client

    with Client("shop") as client:
        task = client.schedule("send-invoice", {"number": 17})
        print(client.wait(task, "2m").status.result)

`Client` and `AsyncClient` create, find, control and wait for Tasks. `ExternalClient` and
`AsyncExternalClient` are for workers that run Tasks outside the cluster. All of them talk only to the
Kubernetes API server.
"""

from treadle.api.task import Task
from treadle.api.task_status import Phase
from treadle.client.blocking import Client, ExternalClient
from treadle.client.drafts import Draft, task
from treadle.client.errors import (
    BatchError,
    BulkError,
    ForbiddenError,
    InvalidError,
    TaskCancelledError,
    TaskError,
    TaskExistsError,
    TaskNotFoundError,
    TaskRunningError,
    TaskStartedError,
    UnavailableError,
    WaitTimeoutError,
)
from treadle.client.external import AsyncExternalClient, OwnedTask, StaleTokenError
from treadle.client.search import Page
from treadle.client.tasks import AsyncClient, Middleware
from treadle.client.workflows import Workflow, chain, chord, group
from treadle.kube.client import KubeError
from treadle.kube.credentials import CredentialsError

__all__ = [
    "AsyncClient",
    "AsyncExternalClient",
    "BatchError",
    "BulkError",
    "Client",
    "CredentialsError",
    "Draft",
    "ExternalClient",
    "ForbiddenError",
    "InvalidError",
    "KubeError",
    "Middleware",
    "OwnedTask",
    "Page",
    "Phase",
    "StaleTokenError",
    "Task",
    "TaskCancelledError",
    "TaskError",
    "TaskExistsError",
    "TaskNotFoundError",
    "TaskRunningError",
    "TaskStartedError",
    "UnavailableError",
    "WaitTimeoutError",
    "Workflow",
    "chain",
    "chord",
    "group",
    "task",
]
