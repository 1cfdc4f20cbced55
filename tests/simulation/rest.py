"""What may be left when faults have stopped and all the work is over."""

from tests.simulation.store import Kind
from tests.simulation.workload import NEVER_START
from treadle.api.task_status import Phase


def never_starts(task):
    return task.spec.task_type in NEVER_START


def restless(world):
    """The Tasks that still have something to come, apart from those of types that cannot start."""
    tasks = {task.metadata.name: task for task in world.store.values(Kind.TASK)}
    return [task for task in tasks.values() if not (never_starts(task) or _rests(task, tasks))]


def leftovers(world):
    """Each has room in a queue, or memory on a worker, that nothing would give back."""
    jobs = (job.name for job in world.store.values(Kind.JOB))
    held = (token for server in world.servers.values() if server.alive for token in server.attempts)
    assignments = (uid for replica in world.replicas for uid in replica.queue_cache.assignments)
    return [*jobs, *held, *assignments, *(str(work.order) for work in world.record.live)]


def _rests(task, tasks):
    status = task.status
    heard = (task.metadata.generation, task.run_now_request, task.reset_request) == (
        status.observed_generation,
        status.last_run_now,
        status.last_reset,
    )
    if not heard or status.pending_triggers:
        return False
    if status.phase.finished:
        return not status.run_requested and (task.spec.ttl_after_finished is None or _is_needed(task, tasks))
    if status.phase is Phase.BLOCKED:
        return task.metadata.name.startswith("bad") or _lacks_others(task, tasks)
    return status.reason == "OnDemand" and not status.run_requested


def _needs(task, entry, tasks):
    labels = entry.selector and entry.selector.match_labels
    return [each for name, each in tasks.items() if name == entry.name or (labels and each.labels == labels)]


def _is_needed(task, tasks):
    waiting = (each for each in tasks.values() if not each.status.phase.finished)
    return any(task in _needs(each, entry, tasks) for each in waiting for entry in each.spec.depends_on or ())


def _lacks_others(task, tasks):
    """Something that it needs was deleted, or itself lacks something."""
    if batch := task.spec.batch:
        return sum(each.spec.batch == batch for each in tasks.values()) < batch.size
    for entry in task.spec.depends_on or ():
        found = _needs(task, entry, tasks)
        if len(found) < (entry.count or 1) or any(each.status.phase is Phase.BLOCKED for each in found):
            return True
    return False
