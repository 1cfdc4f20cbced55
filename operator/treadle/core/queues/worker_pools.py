"""How many workers a pool should have, which should go, and when a failing pool may try again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import Self

from treadle.api.base import copy_with
from treadle.api.fields import RunnerName
from treadle.api.reasons import Reason
from treadle.api.settings import BackoffSettings, PoolSettings, Settings
from treadle.api.task_status import Cause
from treadle.api.task_type import WorkerCounts
from treadle.core.attempts import retries
from treadle.core.task_types.policy import ValidatedTaskType, merge_with_defaults

_BACKOFF = BackoffSettings(initial=timedelta(seconds=5), factor=2, max=timedelta(minutes=10))
_DEATHS_OF_A_CRASH_LOOP = 3
# However short the idleTimeout, a new worker gets the time to be given the work that it was made for.
_SHORTEST_IDLE = timedelta(seconds=1)


class WorkerPhase(Enum):
    STARTING = auto()
    READY = auto()
    DRAINING = auto()
    """Of an older revision of its type, or told to shut down."""


@dataclass(frozen=True, slots=True)
class PoolMember:
    name: str
    stage: WorkerPhase
    idle_since: datetime | None
    """None while it has attempts, or may have."""


@dataclass(frozen=True, slots=True)
class PoolHealth:
    """What has become of the workers of one revision of a pool."""

    proven: bool = False
    """The last worker to start became ready."""
    failures: int = 0
    retry_at: datetime | None = None
    problem: Cause | None = None

    def after_ready(self) -> Self:
        return replace(self, proven=True, problem=None)

    def after_failure(self, cause: Cause, now: datetime, *, was_ready: bool) -> Self:
        """A worker that was ready and died is replaced at once, unless that keeps happening."""
        failures = self.failures + 1
        if was_ready and failures < _DEATHS_OF_A_CRASH_LOOP:
            return replace(self, failures=failures)
        retry_at = now + retries.backoff_delay(
            _BACKOFF, failures - was_ready * (_DEATHS_OF_A_CRASH_LOOP - 1), cause.message
        )
        return replace(self, proven=False, failures=failures, retry_at=retry_at, problem=cause)


@dataclass(frozen=True, slots=True)
class ScalingDecision:
    add: int = 0
    remove: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class PoolStatus:
    workers: WorkerCounts | None = None
    problem: Cause | None = None


def pool_settings_of(host: ValidatedTaskType, settings: Settings) -> PoolSettings:
    stated = host.source.spec.pool
    shape = merge_with_defaults(settings.defaults.pool, stated)
    # Where one bound is stated and the other is a default, the stated one wins.
    if stated and stated.max_workers is not None:
        return copy_with(shape, min_workers=min(shape.min_workers, shape.max_workers))
    return copy_with(shape, max_workers=max(shape.min_workers, shape.max_workers))


def pool_owner_name(task_type: ValidatedTaskType) -> str:
    """The type whose workers this one runs on."""
    pool = task_type.source.spec.pool
    return (pool.shared_with if pool else None) or task_type.key.name


def check_shared_pool(guest: ValidatedTaskType, host: ValidatedTaskType | None) -> Cause | None:
    if fault := _sharing_fault(guest, host):
        message = f"TaskType {guest.key.name} has pool.sharedWith: {pool_owner_name(guest)}, {fault}."
        return Cause(reason=Reason.INVALID_SHARED_POOL, message=message)
    return None


def _sharing_fault(guest: ValidatedTaskType, host: ValidatedTaskType | None) -> str | None:
    own = guest.source.spec
    if host is None:
        return "but there is no such TaskType. Apply it"
    theirs = host.source.spec
    if host.fault or theirs.runner is not RunnerName.POOL or (theirs.pool and theirs.pool.shared_with):
        return "which is not a valid Pool type with workers of its own"
    if host is guest:
        return None
    if host.queue != guest.queue:
        return f"whose queue is {host.queue.name}. Give both the same queue"
    if own.image not in (None, theirs.image) or own.pod_template not in (None, theirs.pod_template):
        return "whose image and podTemplate are the ones that count. Remove its own"
    if any(variable.value_from and variable not in (theirs.env or ()) for variable in own.env or ()):
        return "so a variable with valueFrom must be set on that type"
    return None


def plan_scaling(
    shape: PoolSettings,
    members: Sequence[PoolMember],
    backlog: Sequence[int],
    health: PoolHealth,
    now: datetime,
) -> ScalingDecision:
    """`members` are oldest first. `backlog` is the costs of the Tasks that wait only for a worker."""
    active = [member for member in members if member.stage is not WorkerPhase.DRAINING]
    ready = sum(member.stage is WorkerPhase.READY for member in active)
    needed = ready + workers_needed(backlog, shape.capacity) if backlog else 0
    wanted = min(max(needed, shape.min_workers), shape.max_workers)
    if len(active) < wanted:
        if health.retry_at and now < health.retry_at:
            return ScalingDecision()
        # Until one worker has shown that it can start, a broken type costs one pod at a time.
        return ScalingDecision(add=wanted - len(active) if health.proven else int(len(active) == ready))

    idle_for = max(shape.idle_timeout, _SHORTEST_IDLE)
    spare = [
        member.name
        for place, member in enumerate(active)
        if member.idle_since and (place >= shape.max_workers or now - member.idle_since >= idle_for)
    ]
    return ScalingDecision(remove=tuple(spare[::-1][: len(active) - wanted]))


def workers_needed(costs: Sequence[int], capacity: int) -> int:
    loads: list[int] = []
    for cost in costs:
        fits = next((i for i, load in enumerate(loads) if load + cost <= capacity), None)
        if fits is None:
            loads.append(cost)
        else:
            loads[fits] += cost
    return len(loads)
