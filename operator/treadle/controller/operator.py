"""Puts one replica together, runs it, and hands its queues over when it is told to stop."""

import asyncio
import gc
import logging
import re
import secrets
import signal
import sys
from collections.abc import Coroutine
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import uvloop

from treadle.api.fields import RunnerName
from treadle.api.names import suffixed
from treadle.api.settings import Settings
from treadle.controller.admission import Admission
from treadle.controller.agenda import Agenda
from treadle.controller.assessor import Assessor
from treadle.controller.catalog import Catalog
from treadle.controller.certificate import Certificate
from treadle.controller.dispatch import Dispatcher
from treadle.controller.executor import Executor
from treadle.controller.feed import Feed
from treadle.controller.gauges import Gauges
from treadle.controller.health import Health
from treadle.controller.loop import Loop
from treadle.controller.membership import Membership
from treadle.controller.metrics import Metrics
from treadle.controller.ownership import Ownership
from treadle.controller.preflight import preflight
from treadle.controller.run_webhook import RunReporter
from treadle.controller.start_counter import StartCounter
from treadle.controller.sweeper import Sweeper
from treadle.controller.tally import Tally
from treadle.controller.type_statuses import TypeStatuses
from treadle.core.ledger import Ledger
from treadle.core.ownership import Replica
from treadle.kube import leases as lease_records
from treadle.kube.client import Client
from treadle.kube.clock import ServerClock
from treadle.kube.credentials import Credentials
from treadle.kube.dialing import by_port_forward, directly
from treadle.kube.events import EventRecorder
from treadle.kube.informer import Informer
from treadle.kube.patience import cancel_all, persist, take_signal
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.kube.store import RewoundError
from treadle.kube.vitals import Watched, WatchVitals
from treadle.runners import warnings
from treadle.runners.external import ExternalRunner
from treadle.runners.job.runner import JobRunner
from treadle.runners.pool.chunks import ChunkRunner
from treadle.runners.pool.keys import PoolKeys
from treadle.runners.pool.manifest import WORKERS
from treadle.runners.pool.pools import Pools
from treadle.runners.pool.runner import PoolRunner
from treadle.runners.pool.surroundings import Surroundings
from treadle.runners.switch import Switch

log = logging.getLogger(__name__)

# The API server stores JSON up to 10,000 levels deep, and one such Task must not break the watch of all.
_RECURSION_LIMIT = 11_000
# The caches are many small objects with no cycles, which the collector would walk again and again.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 20_000
_FAREWELL_SECONDS = 10
_WAIT_FOR_WEBHOOK = 15
# The API server goes on calling a stopping pod for a moment, and an unanswered call records no creator.
_ENDPOINT_LAG = 2


@dataclass(frozen=True, slots=True)
class Options:
    settings: Settings
    name: str
    lease_namespace: str
    kubeconfig: str | None = None
    context: str | None = None
    health_address: str = ""
    health_port: int | None = None
    webhook_service: str | None = None


def run(options: Options) -> None:
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    uvloop.run(_run(options))


async def _run(options: Options) -> None:
    credentials = await Credentials.load(options.kubeconfig, options.context)
    async with AsyncExitStack() as resources:
        await _Replica(options, credentials, resources).run()


class _Replica:
    def __init__(self, options: Options, credentials: Credentials, resources: AsyncExitStack) -> None:
        self._options = options
        self._resources = resources
        self._stop = asyncio.Event()
        self._running: list[asyncio.Task[None]] = []
        self._membership_work: list[asyncio.Task[None]] = []
        self._failure: BaseException | None = None
        settings, seconds = options.settings, options.settings.lease_duration_seconds
        self._clock, self._vitals = ServerClock(), WatchVitals()
        now = self._clock.now
        self._metrics = metrics = Metrics()

        # Heartbeats have connections of their own, so that no burst of work can hold one up.
        sessions = (
            credentials.session([metrics.middleware, self._vitals.middleware]),
            credentials.session([metrics.middleware, self._clock.middleware]),
        )
        for session in sessions:
            resources.push_async_callback(session.close)
        self._client = client = Client(sessions[0], credentials.server)
        self._lease_client = Client(sessions[1], credentials.server, timeout=seconds / 3, longest_pause=1)

        # A replica that restarts under its old name is a new member: the old one may only be frozen.
        stem = re.sub("[^a-z0-9]+", "-", options.name.lower()).strip("-") or "replica"
        me = Replica(suffixed(stem, secrets.token_hex(3)), frozenset(settings.namespaces))
        leases = lease_records.Leases(self._lease_client, options.lease_namespace, me, seconds)
        self._membership = Membership(leases, me, seconds, now)
        self._ownership = ownership = Ownership(leases, self._membership, now)

        agenda, ledger = Agenda(), Ledger()
        self._catalog = catalog = Catalog(client, settings, agenda.add, agenda.put_off)
        catalog.spec_listeners.append(ownership.review)
        seen_warnings = warnings.Warnings()
        jobs = JobRunner(client, settings, seen_warnings, now, agenda.add)
        dial = (
            directly if credentials.in_cluster else partial(by_port_forward, sessions[0], credentials.server)
        )
        surroundings = Surroundings(
            client=client,
            settings=settings,
            keys=PoolKeys(client, options.lease_namespace),
            warnings=seen_warnings,
            dial=dial,
            now=now,
            epoch=ownership.epoch,
            task_changed=agenda.add,
            workers_changed=catalog.announce,
            problem_changed=catalog.revisit_tasks,
        )
        self._pools = pools = Pools(surroundings, catalog.types)
        catalog.spec_listeners.append(pools.review)
        chunks = ChunkRunner(pools)
        runner = Switch(
            {
                RunnerName.JOB: jobs,
                RunnerName.POOL: PoolRunner(pools, chunks),
                RunnerName.EXTERNAL: ExternalRunner(),
            }
        )
        self._events = EventRecorder(client, options.name)
        self._statuses = statuses = TypeStatuses(client, catalog, ownership, pools, settings, now)
        dispatcher = Dispatcher(ledger, catalog, statuses, pools, agenda, settings)
        self._reporter = RunReporter(settings.run_webhook, agenda.add)
        tally = Tally(catalog, ownership)
        self._loop = Loop(
            Assessor(
                options.name,
                settings,
                catalog,
                runner,
                pools,
                ownership,
                ledger,
                dispatcher,
                statuses,
                agenda,
                self._reporter,
                now,
            ),
            Executor(
                client,
                catalog,
                runner,
                chunks,
                ownership,
                StartCounter(statuses, now),
                self._events,
                tally,
                now,
            ),
        )

        watch_seconds = settings.watch_timeout_seconds
        self._sweeper = Sweeper(client, catalog)
        self._feed = Feed(credentials, catalog, self._sweeper, settings, self._vitals, self._claim_signals)
        watched = [*jobs.watched(), (pools.pods, WORKERS)]
        self._informers = [
            Informer(client, leases.store, leases.namespace, lease_records.SELECTOR, watch_seconds),
            *(
                Informer(client, store, namespace, selector, watch_seconds)
                for namespace in catalog.scopes
                for store, selector in watched
            ),
        ]
        # Events have no watch cache and can be slow to list. They only explain, so nothing waits for them.
        self._warning_informers = [
            Informer(client, seen_warnings.store, namespace, warnings.SELECTOR, watch_seconds)
            for namespace in catalog.scopes
        ]
        self._health = Health(self._loop, self._membership, self._vitals, catalog.barred, watch_seconds)
        gauges = Gauges(settings, catalog, ledger, pools, ownership, self._membership, self._health, now)
        metrics.sources += (tally.collect, gauges.collect)

    async def run(self) -> None:
        self._claim_signals()
        if self._options.health_port is not None:
            address, port = self._options.health_address, self._options.health_port
            server = await self._health.serve(address, port, self._metrics.route())
            self._resources.push_async_callback(server.cleanup)
        self._membership_work.append(self._spawn(self._start()))
        await self._stop.wait()
        joined = len(self._membership_work) > 1
        await cancel_all(self._membership_work)
        if joined:
            await self._hand_over()
            if self._options.webhook_service and not self._failure:
                await asyncio.sleep(_ENDPOINT_LAG)
        await cancel_all(self._running)
        if self._failure:
            raise self._failure

    async def _start(self) -> None:
        catalog = self._catalog
        await preflight(self._lease_client, self._options.lease_namespace)
        fed = (
            Watched(resource, namespace) for resource in (TASKS, TASK_TYPES) for namespace in catalog.scopes
        )
        self._vitals.expect([*fed, *(informer.watched for informer in self._informers)])
        self._spawn(self._clock.run(self._lease_client))
        self._spawn(self._feed.run())
        for informer in (*self._informers, *self._warning_informers):
            self._spawn(informer.run())
        # A replica is offered queues from its first heartbeat, so it must know everything by then.
        await self._sweeper.sweep_all()
        for informer in self._informers:
            if informer.watched.namespace not in catalog.barred:
                await informer.synced.wait()

        for work in (
            self._sweeper.run(),
            self._sweeper.retry_barred(),
            self._events.run(),
            self._statuses.run(),
            self._loop.run(),
            self._pools.run(),
            self._reporter.run(),
        ):
            self._spawn(work)
        self._membership_work += (
            self._spawn(self._membership.beat()),
            self._spawn(self._ownership.run(self._loop)),
        )
        if self._options.webhook_service:
            await self._serve_admission(self._options.webhook_service)
        self._health.started = True
        log.info("Started", extra={"namespaces": self._options.settings.namespaces or "all"})

    async def _serve_admission(self, service: str) -> None:
        certificate = Certificate(self._client, service, self._options.lease_namespace)
        self._spawn(certificate.run())
        admission = Admission(self._client, self._catalog, self._options.settings, self._clock.now)
        self._resources.push_async_callback((await admission.serve(certificate.tls)).cleanup)
        # So that `helm install --wait` leaves a webhook that works, though Tasks can run without it.
        await take_signal(certificate.published, _WAIT_FOR_WEBHOOK)

    async def _hand_over(self) -> None:
        log.info("Stopping; handing over the queues")
        with suppress(TimeoutError, RewoundError):
            async with asyncio.timeout(_FAREWELL_SECONDS):
                await persist(lambda: self._ownership.hand_over(self._loop), "hand over the queues")
                await self._events.flush()
                await self._reporter.flush()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        task.add_done_callback(self._ended)
        self._running.append(task)
        return task

    def _ended(self, task: asyncio.Task[None]) -> None:
        """A replica with a part missing would keep its queues and do nothing with them, so it stops."""
        if task.cancelled() and self._stop.is_set():
            return
        error = RuntimeError(f"{task.get_coro()} was cancelled") if task.cancelled() else task.exception()
        if error:
            self._failure = self._failure or error
            self._stop.set()

    def _claim_signals(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stop.set)
