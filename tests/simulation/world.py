"""One seed from beginning to end: a time of faults, then calm until all work is over, then silence."""

import os
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from tests.simulation import rest
from tests.simulation.external import ExternalWorker
from tests.simulation.hazards import CALM, Hazards
from tests.simulation.jobs import Nodes
from tests.simulation.promises import Promises, require
from tests.simulation.replica import Replica
from tests.simulation.store import Kind, Store
from tests.simulation.timeline import Timeline
from tests.simulation.users import Users
from tests.simulation.wire import LONGEST_FREEZE
from tests.simulation.work import Record
from tests.simulation.workers import Server
from tests.simulation.workload import CAPACITY, STAFFED, TYPES, Workload
from treadle.api.settings import Settings
from treadle.controller import dispatcher

_SECONDS_OF_FAULTS = 80
_SECONDS_TO_FINISH = 600
_SECONDS_OF_SILENCE = 20
_WORKERS_IN_A_POOL = 2


class SimulationError(AssertionError):
    """Its cause is the broken promise, or whatever else was raised."""


def simulate(seed):
    """Returns the timeline, with its trace and the cases that it reached."""
    timeline = Timeline(seed)
    tokens = SimpleNamespace(token_hex=lambda _: timeline.token())
    try:
        with patch.object(dispatcher, "secrets", tokens):
            World(timeline).run()
    except Exception as error:
        shown = int(os.environ.get("TRACE", "60"))
        steps = "\n".join(list(timeline.trace)[-shown:])
        again = f"To repeat it: make simulate SEEDS={seed}:{seed + 1} TRACE={shown}"
        raise SimulationError(f"seed {seed}: {error}\n{again}\n{steps}") from error
    finally:
        timeline.close()
    return timeline


class World:
    def __init__(self, timeline):
        self.timeline = timeline
        self.hazards = Hazards.drawn(timeline.random)
        self.workload = Workload(timeline.random)
        self.settings = Settings.model_validate({"queues": {"capacity": CAPACITY}})
        self.store = Store()
        self.replicas, self.servers = [], {}
        self.record, self.users = Record(self), Users(self)
        self.promises, self.nodes = Promises(self), Nodes(self)
        self._silent = False
        self.store.listeners.append(self._on_change)

    def run(self):
        self._set_up()
        for _ in range(_SECONDS_OF_FAULTS):
            self._cause_faults()
            self.timeline.run_for(1)
        self.timeline.note("world", "faults stop")
        self.hazards = CALM
        self.timeline.run_for(LONGEST_FREEZE)
        self._finish_work()
        self._keep_silence()

    def replace(self, replica):
        self.replicas.remove(replica)
        self.timeline.at(self.timeline.now + self.timeline.between(0, 10), self._add_replica)

    def _add_replica(self):
        self.replicas.append(Replica(self))

    def _set_up(self):
        for name, spec in TYPES.items():
            self.users.apply_type(name, spec)
            for _ in range(_WORKERS_IN_A_POOL * ("pool" in spec)):
                Server(self, self.store.value(Kind.TYPE, name))
        for _ in range(self.timeline.random.choice((2, 3, 3))):
            self._add_replica()
        for name in ("external-1", "external-2"):
            ExternalWorker(self, name, STAFFED)
        for name, (time, labels, spec) in self.workload.tasks.items():
            self.timeline.at(time, partial(self.users.apply, name, labels, spec))

    def _on_change(self, kind, old, new):
        require(not self._silent or _is_heartbeat(kind, new), 7, f"{(new or old).name} is written at rest")
        for replica in self.replicas:
            replica.wire.announce(kind, old, new)
        if kind is Kind.WORKER and new and new.value.gone_by:
            self.servers[new.name].on_deletion()

    def _cause_faults(self):
        hazards, timeline = self.hazards, self.timeline
        for probability, fault in (
            (hazards.restart, self._restart),
            (hazards.partition, self._partition),
            (hazards.dropped_connection, self._drop_connection),
            (hazards.lost_worker, partial(self._harm_worker, Server.kill, self.nodes.evict)),
            (hazards.silent_worker, self._silence_worker),
            (hazards.meddling, self.users.meddle),
            (hazards.meddling / 10, lambda: self.users.edit_type(timeline.random.choice([*TYPES]))),
        ):
            if timeline.chance(probability):
                timeline.at(timeline.now + timeline.random.random(), fault)

    def _one_of(self, candidates):
        return self.timeline.random.sample(candidates, min(1, len(candidates)))

    def _restart(self):
        for replica in self._one_of(self.replicas):
            self.timeline.random.choice((replica.crash, replica.terminate, replica.terminate))()

    def _partition(self):
        """One replica cannot reach the store, or none can."""
        seconds = self.timeline.between(5, 30)
        for replica in self.timeline.random.choice((self._one_of(self.replicas), self.replicas)):
            replica.note(f"is cut off for {seconds:.0f} s", case="a replica is cut off")
            replica.wire.cut_until = max(replica.wire.cut_until, self.timeline.now + seconds)

    def _drop_connection(self):
        for server in self._one_of([server for server in self.servers.values() if server.owner]):
            server.owner.drop()

    def _silence_worker(self):
        seconds = self.timeline.between(2, 30)
        self._harm_worker(
            partial(Server.silence, seconds=seconds), partial(self.nodes.silence, seconds=seconds)
        )

    def _harm_worker(self, pooled, job):
        busy = [
            partial(pooled, server) for server in self.servers.values() if server.alive and server.attempts
        ]
        busy += [partial(job, each) for each in self.store.values(Kind.JOB) if not each.finished_at]
        for harm in self._one_of(busy):
            harm()

    def _finish_work(self):
        """The Tasks that can never start stay until the rest are over, to show that they hold nothing up."""
        self._wait_until_none(
            1, lambda: [f"{task.metadata.name} ({task.status.reason})" for task in rest.restless(self)]
        )
        for task in filter(rest.never_starts, self.store.values(Kind.TASK)):
            self.timeline.reached["work ends beside a Task that cannot start"] += 1
            self.users.act("delete", task)
        self._wait_until_none(5, partial(rest.leftovers, self))

    def _wait_until_none(self, promise, unfinished):
        give_up_at = self.timeline.now + _SECONDS_TO_FINISH
        while left := unfinished():
            require(self.timeline.now < give_up_at, promise, f"these never end: {', '.join(left)}")
            self.users.unblock()
            self.timeline.run_for(5)

    def _keep_silence(self):
        """Deciding everything afresh changes nothing either, or a wake-up was missed."""
        self.timeline.run_for(_SECONDS_OF_SILENCE)
        self._silent = True
        for replica in self.replicas:
            for uid in replica.cache.tasks.uids(None):
                replica.work_queue.add(uid)
        self.timeline.run_for(_SECONDS_OF_SILENCE)


def _is_heartbeat(kind, entry):
    return kind is Kind.LEASE and entry and entry.value.queue is None
