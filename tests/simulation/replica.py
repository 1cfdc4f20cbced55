"""One replica: the operator's real assessor, dispatcher and pure runner code, with models around them."""

from tests.simulation.executor import Executor, RateBook
from tests.simulation.jobs import JobRunner
from tests.simulation.loop import Loop, SimulatedAgenda
from tests.simulation.pools import Pools, SimulatedPoolRunner
from tests.simulation.store import Cache, Kind, RequestError
from tests.simulation.tenure import Tenure
from tests.simulation.timeline import Process
from tests.simulation.wire import Wire, persist
from treadle.api.fields import RunnerName
from treadle.controller.dispatcher import Dispatcher
from treadle.controller.reconciler import Reconciler
from treadle.controller.run_webhook import RunWebhookSender
from treadle.controller.task_cache import TaskCache
from treadle.core.queues.cache import QueueCache
from treadle.runners.external import ExternalRunner
from treadle.runners.pool.chunks import ChunkRunner
from treadle.runners.registry import Switch

_BACKLOG_SECONDS = 3
_FAREWELL_SECONDS = 10


class SimulatedCatalog(TaskCache):
    """The real one's rules for who is told of a change, over the model's caches."""

    def __init__(self, wire, settings, task_changed, put_off):
        super().__init__(None, settings, task_changed, put_off)
        self.tasks = Cache(Kind.TASK, wire, self._on_task)
        self.types = Cache(Kind.TYPE, wire, self._on_type)


class Replica(Process):
    def __init__(self, world):
        super().__init__(world.timeline, f"replica-{world.timeline.token(2)}")
        self.world = world
        self.wire = Wire(world, self, replica=self)
        self.now = now = self.wire.clock.now
        settings = world.settings
        self.work_queue, self.queue_cache = work_queue, queue_cache = SimulatedAgenda(), QueueCache()
        self.tenure = Tenure(self)
        self.cache = cache = SimulatedCatalog(self.wire, settings, work_queue.add, self._put_off)
        cache.spec_listeners.append(self.tenure.review)
        self.jobs, self.pools, self.rates = JobRunner(self), Pools(self), RateBook(self)
        self.chunks = ChunkRunner(self.pools)
        self.runner = Switch(
            {
                RunnerName.JOB: self.jobs,
                RunnerName.POOL: SimulatedPoolRunner(self.pools, self.chunks),
                RunnerName.EXTERNAL: ExternalRunner(),
            }
        )
        self.dispatcher = Dispatcher(queue_cache, cache, self.rates, self.pools, work_queue, settings)
        self.reconciler = Reconciler(
            replica=self.name,
            settings=settings,
            cache=cache,
            runner=self.runner,
            pools=self.pools,
            ownership=self.tenure,
            queue_cache=queue_cache,
            dispatcher=self.dispatcher,
            type_statuses=self.rates,
            work_queue=work_queue,
            reporter=RunWebhookSender(settings.run_webhook, work_queue.add),
            now=now,
        )
        self.loop = Loop(self, Executor(self))
        self.spawn(self._start())

    def note(self, what, *, case=None):
        self.timeline.note(self.name, what, case=case)

    def crash(self):
        self.note("crashes", case="a replica crashes")
        self._exit()

    def freeze(self, seconds):
        self.note(f"freezes for {seconds:.0f} s", case="a replica freezes")
        self.thaws_at = max(self.thaws_at, self.timeline.now + seconds)

    def terminate(self):
        self.note("is told to stop")
        self.spawn(self._hand_over())
        self.timeline.at(self.timeline.now + _FAREWELL_SECONDS, self._exit)

    def _put_off(self, uid):
        self.timeline.at(self.timeline.now + _BACKLOG_SECONDS, lambda: self.work_queue.add(uid))

    async def _start(self):
        for cache in self.wire.caches.values():
            await persist(self.timeline, cache.relist)
        # kopf's own listing comes as events.
        self.wire.watched_to = max(
            [self.wire.watched_to, *(entry.version for entry in self.cache.tasks.entries())]
        )
        self.spawn(self.loop.run())
        self.tenure.begin()

    async def _hand_over(self):
        try:
            await self.tenure.hand_over()
        except RequestError:
            self.note("could not hand everything over")
        self._exit()

    def _exit(self):
        if self.alive:
            self.alive = False
            self.pools.hang_up()
            self.world.replace(self)
