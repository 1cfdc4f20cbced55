"""Each queue's load, counted from its Tasks."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from treadle.api.settings import Settings
from treadle.api.task_status import Phase
from treadle.api.task_type import TaskType
from treadle.core.task_types.policy import QueueKey, capacity_of, pause_cause
from treadle.dashboard.rows import Row
from treadle.kube.resources import Body


def queue_loads(rows: Iterable[Row], types: Iterable[TaskType], settings: Settings | None) -> list[Body]:
    """Without the operator's `settings`, capacities are unknown."""
    default = (settings or Settings()).defaults.queue
    known = {(each.metadata.namespace, each.metadata.name): each for each in types}
    homes = {key: QueueKey(key[0], each.spec.queue or default) for key, each in known.items()}
    counts: defaultdict[QueueKey, defaultdict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for (_, name), queue in homes.items():
        counts[queue][name] = Counter()
    for row in rows:
        task, namespace = row.task, row.task.metadata.namespace
        if terms := task.status.claim_or_offer:
            count = counts[QueueKey(namespace, terms.queue)][terms.task_type]
            count["running" if task.status.claim else "pending"] += 1
            if task.status.items:
                count["bulk"] += 1
            count["cost"] += terms.cost
        elif task.status.phase is Phase.PENDING and (wanted := task.type_name()):
            counts[homes.get((namespace, wanted), QueueKey(namespace, default))][wanted]["pending"] += 1
    return [
        {
            "namespace": queue.namespace,
            "name": queue.name,
            "used": sum(count["cost"] for count in by_type.values()),
            # A status does not say how many of its items are running, so each counts as one.
            "atLeast": any(count["bulk"] for count in by_type.values()),
            "capacity": capacity_of(queue, settings) if settings else None,
            "paused": bool(settings and pause_cause(queue, settings)),
            "types": [
                _type(name, by_type[name], known.get((queue.namespace, name))) for name in sorted(by_type)
            ],
        }
        for queue, by_type in sorted(counts.items())
    ]


def _type(name: str, count: Counter[str], task_type: TaskType | None) -> Body:
    shown = {"name": name, "running": count["running"], "pending": count["pending"]}
    if task_type is None:
        return shown
    spec, status = task_type.spec, task_type.status
    workers = ", ".join(f"{number} {state}" for state, number in status.workers or () if number)
    broken = next((c.message for c in status.conditions if c.type == "Ready" and c.status == "False"), None)
    waiting = status.waiting.message if status.waiting else None
    return shown | {
        "runner": spec.runner,
        "workers": workers or ("None" if status.workers else None),
        "limit": broken or ("The type is suspended." if spec.suspend else waiting),
    }
