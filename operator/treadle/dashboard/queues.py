"""Builds the Queues view. Each queue's load is computed from the cached Tasks."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from treadle.api.settings import Settings
from treadle.api.task_status import Phase
from treadle.api.task_type import TaskType
from treadle.core.task_types.keys import QueueKey
from treadle.core.task_types.policy import capacity_of, pause_cause
from treadle.dashboard.rows import TaskRow
from treadle.kube.resources import Body


def build_queues_view(
    rows: Iterable[TaskRow], task_types: Iterable[TaskType], settings: Settings | None
) -> list[Body]:
    """Returns each queue's load. Capacities are null if the operator's `settings` could not be read."""
    default = (settings or Settings()).defaults.queue
    types = {(item.metadata.namespace, item.metadata.name): item for item in task_types}
    type_queues = {key: QueueKey(key[0], item.spec.queue or default) for key, item in types.items()}
    counts: defaultdict[QueueKey, defaultdict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for (_, name), queue in type_queues.items():
        counts[queue][name] = Counter()
    for row in rows:
        task, namespace = row.task, row.task.metadata.namespace
        if attempt := task.status.claim_or_offer:
            count = counts[QueueKey(namespace, attempt.queue)][attempt.task_type]
            count["running" if task.status.claim else "pending"] += 1
            count["with_items"] += bool(task.status.items)
            count["cost"] += attempt.cost
        elif task.status.phase is Phase.PENDING and (type_name := task.type_name()):
            queue = type_queues.get((namespace, type_name), QueueKey(namespace, default))
            counts[queue][type_name]["pending"] += 1
    return [
        {
            "namespace": queue.namespace,
            "name": queue.name,
            "used": sum(count["cost"] for count in by_type.values()),
            # A status does not record how many of a Task's items are running, so the load is a lower bound.
            "atLeast": any(count["with_items"] for count in by_type.values()),
            "capacity": capacity_of(queue, settings) if settings else None,
            "paused": bool(settings and pause_cause(queue, settings)),
            "types": [
                _type_load_to_json(name, count, types.get((queue.namespace, name)))
                for name, count in sorted(by_type.items())
            ],
        }
        for queue, by_type in sorted(counts.items())
    ]


def _type_load_to_json(name: str, count: Counter[str], task_type: TaskType | None) -> Body:
    load = {"name": name, "running": count["running"], "pending": count["pending"]}
    if task_type is None:
        return load
    spec, status = task_type.spec, task_type.status
    workers = ", ".join(f"{number} {state}" for state, number in status.workers or () if number)
    error = next((c.message for c in status.conditions if c.type == "Ready" and c.status == "False"), None)
    waiting = status.waiting.message if status.waiting else None
    return load | {
        "runner": spec.runner,
        "workers": workers or ("None" if status.workers else None),
        "limit": error or ("The type is suspended." if spec.suspend else waiting),
    }
