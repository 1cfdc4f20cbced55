"""What pools need from the rest of the operator."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from treadle.api.settings import Settings
from treadle.core.task_types.policy import QueueKey, TaskTypeKey
from treadle.kube.client import KubeClient
from treadle.kube.pod_connections import PodConnector
from treadle.runners.pool.keys import PoolKeys
from treadle.runners.warning_events import WarningEvents


@dataclass(frozen=True, slots=True)
class PoolDependencies:
    client: KubeClient
    settings: Settings
    keys: PoolKeys
    warnings: WarningEvents
    dial: PodConnector
    now: Callable[[], datetime]
    epoch: Callable[[QueueKey], int | None]
    """None unless this replica owns the queue."""
    task_changed: Callable[[str], None]
    workers_changed: Callable[[TaskTypeKey], None]
    problem_changed: Callable[[TaskTypeKey], None]
