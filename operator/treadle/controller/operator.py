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
from treadle.api.names import name_with_suffix
from treadle.api.settings import Settings
from treadle.controller.dispatcher import Dispatcher
from treadle.controller.executor import ResultExecutor
from treadle.controller.loop import ReconcileLoop
from treadle.controller.metrics.counters import TaskCounters
from treadle.controller.metrics.endpoint import MetricsEndpoint
from treadle.controller.metrics.gauges import QueueGauges
from treadle.controller.preflight import preflight
from treadle.controller.rate_limiter import StartCounter
from treadle.controller.reconciler import Reconciler
from treadle.controller.replicas.membership import Membership
from treadle.controller.replicas.queue_ownership import QueueOwnership
from treadle.controller.run_webhook import RunWebhookSender
from treadle.controller.serving.admission_webhook import AdmissionWebhook
from treadle.controller.serving.certificate import WebhookCertificate
from treadle.controller.serving.probes import Probes
from treadle.controller.task_cache import TaskCache
from treadle.controller.task_type_status import TaskTypeStatusWriter
from treadle.controller.watches.event_source import KopfEventSource
from treadle.controller.watches.resync import Resync
from treadle.controller.work_queue import WorkQueue
from treadle.core.queues.cache import QueueCache
from treadle.core.queues.ownership import Replica
from treadle.kube import leases as lease_records
from treadle.kube.backoff import cancel_all, retry_until_success, wait_and_clear
from treadle.kube.cache import StorageRewoundError
from treadle.kube.client import KubeClient
from treadle.kube.clock import ServerClock
from treadle.kube.credentials import Credentials
from treadle.kube.events import EventRecorder
from treadle.kube.informer import Informer
from treadle.kube.pod_connections import connect_by_port_forward, connect_directly
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.kube.watch_monitor import WatchMonitor, WatchTarget
from treadle.runners import warning_events
from treadle.runners.external import ExternalRunner
from treadle.runners.job.runner import JobRunner
from treadle.runners.pool.chunks import ChunkRunner
from treadle.runners.pool.dependencies import PoolDependencies
from treadle.runners.pool.keys import PoolKeys
from treadle.runners.pool.manager import PoolManager
from treadle.runners.pool.manifest import WORKERS
from treadle.runners.pool.runner import PoolRunner
from treadle.runners.registry import Switch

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
class OperatorOptions:
    settings: Settings
    name: str
    lease_namespace: str
    kubeconfig: str | None = None
    context: str | None = None
    health_address: str = ""
    health_port: int | None = None
    webhook_service: str | None = None


def run_operator(options: OperatorOptions) -> None:
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    uvloop.run(_run(options))


async def _run(options: OperatorOptions) -> None:
    credentials = await Credentials.load(options.kubeconfig, options.context)
    async with AsyncExitStack() as resources:
        await _Replica(options, credentials, resources).run()


class _Replica:
    def __init__(self, options: OperatorOptions, credentials: Credentials, resources: AsyncExitStack) -> None:
        self._options = options
        self._resources = resources
        self._stop = asyncio.Event()
        self._running: list[asyncio.Task[None]] = []
        self._membership_work: list[asyncio.Task[None]] = []
        self._failure: BaseException | None = None
        settings, seconds = options.settings, options.settings.lease_duration_seconds
        self._clock, self._watch_monitor = ServerClock(), WatchMonitor()
        now = self._clock.now
        self._metrics = metrics = MetricsEndpoint()

        # Heartbeats have connections of their own, so that no burst of work can hold one up.
        sessions = (
            credentials.session([metrics.middleware, self._watch_monitor.middleware]),
            credentials.session([metrics.middleware, self._clock.middleware]),
        )
        for session in sessions:
            resources.push_async_callback(session.close)
        self._client = client = KubeClient(sessions[0], credentials.server)
        self._lease_client = KubeClient(sessions[1], credentials.server, timeout=seconds / 3, longest_pause=1)

        # A replica that restarts under its old name is a new member: the old one may only be frozen.
        stem = re.sub("[^a-z0-9]+", "-", options.name.lower()).strip("-") or "replica"
        me = Replica(name_with_suffix(stem, secrets.token_hex(3)), frozenset(settings.namespaces))
        leases = lease_records.LeaseClient(self._lease_client, options.lease_namespace, me, seconds)
        self._membership = Membership(leases, me, seconds, now)
        self._ownership = ownership = QueueOwnership(leases, self._membership, now)

        work_queue, queue_cache = WorkQueue(), QueueCache()
        self._cache = cache = TaskCache(client, settings, work_queue.add, work_queue.put_off)
        cache.spec_listeners.append(ownership.review)
        seen_warnings = warning_events.WarningEvents()
        jobs = JobRunner(client, settings, seen_warnings, now, work_queue.add)
        dial = (
            connect_directly
            if credentials.in_cluster
            else partial(connect_by_port_forward, sessions[0], credentials.server)
        )
        surroundings = PoolDependencies(
            client=client,
            settings=settings,
            keys=PoolKeys(client, options.lease_namespace),
            warnings=seen_warnings,
            dial=dial,
            now=now,
            epoch=ownership.epoch,
            task_changed=work_queue.add,
            workers_changed=cache.announce,
            problem_changed=cache.revisit_tasks,
        )
        self._pools = pools = PoolManager(surroundings, cache.types)
        cache.spec_listeners.append(pools.review)
        chunks = ChunkRunner(pools)
        runner = Switch(
            {
                RunnerName.JOB: jobs,
                RunnerName.POOL: PoolRunner(pools, chunks),
                RunnerName.EXTERNAL: ExternalRunner(),
            }
        )
        self._events = EventRecorder(client, options.name)
        self._statuses = statuses = TaskTypeStatusWriter(client, cache, ownership, pools, settings, now)
        dispatcher = Dispatcher(queue_cache, cache, statuses, pools, work_queue, settings)
        self._reporter = RunWebhookSender(settings.run_webhook, work_queue.add)
        counters = TaskCounters(cache, ownership)
        self._loop = ReconcileLoop(
            Reconciler(
                options.name,
                settings,
                cache,
                runner,
                pools,
                ownership,
                queue_cache,
                dispatcher,
                statuses,
                work_queue,
                self._reporter,
                now,
            ),
            ResultExecutor(
                client,
                cache,
                runner,
                chunks,
                ownership,
                StartCounter(statuses, now),
                self._events,
                counters,
                now,
            ),
        )

        watch_seconds = settings.watch_timeout_seconds
        self._resync = Resync(client, cache)
        self._feed = KopfEventSource(
            credentials, cache, self._resync, settings, self._watch_monitor, self._claim_signals
        )
        watched = [*jobs.watched(), (pools.pods, WORKERS)]
        self._informers = [
            Informer(client, leases.store, leases.namespace, lease_records.SELECTOR, watch_seconds),
            *(
                Informer(client, store, namespace, selector, watch_seconds)
                for namespace in cache.scopes
                for store, selector in watched
            ),
        ]
        # Events have no watch cache and can be slow to list. They only explain, so nothing waits for them.
        self._warning_informers = [
            Informer(client, seen_warnings.store, namespace, warning_events.SELECTOR, watch_seconds)
            for namespace in cache.scopes
        ]
        self._health = Probes(
            self._loop, self._membership, self._watch_monitor, cache.forbidden_namespaces, watch_seconds
        )
        gauges = QueueGauges(
            settings, cache, queue_cache, pools, ownership, self._membership, self._health, now
        )
        metrics.sources += (counters.collect, gauges.collect)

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
        cache = self._cache
        await preflight(self._lease_client, self._options.lease_namespace)
        fed = (
            WatchTarget(resource, namespace) for resource in (TASKS, TASK_TYPES) for namespace in cache.scopes
        )
        self._watch_monitor.expect([*fed, *(informer.watched for informer in self._informers)])
        self._spawn(self._clock.run(self._lease_client))
        self._spawn(self._feed.run())
        for informer in (*self._informers, *self._warning_informers):
            self._spawn(informer.run())
        # A replica is offered queues from its first heartbeat, so it must know everything by then.
        await self._resync.sweep_all()
        for informer in self._informers:
            if informer.watched.namespace not in cache.forbidden_namespaces:
                await informer.synced.wait()

        for work in (
            self._resync.run(),
            self._resync.retry_barred(),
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
        certificate = WebhookCertificate(self._client, service, self._options.lease_namespace)
        self._spawn(certificate.run())
        admission = AdmissionWebhook(self._client, self._cache, self._options.settings, self._clock.now)
        self._resources.push_async_callback((await admission.serve(certificate.tls)).cleanup)
        # So that `helm install --wait` leaves a webhook that works, though Tasks can run without it.
        await wait_and_clear(certificate.published, _WAIT_FOR_WEBHOOK)

    async def _hand_over(self) -> None:
        log.info("Stopping; handing over the queues")
        with suppress(TimeoutError, StorageRewoundError):
            async with asyncio.timeout(_FAREWELL_SECONDS):
                await retry_until_success(
                    lambda: self._ownership.hand_over(self._loop), "hand over the queues"
                )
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
