"""The operator process: the controller on a real cluster, with kopf, probes, metrics and admission."""

import asyncio
import gc
import logging
import signal
import sys
from contextlib import AsyncExitStack
from dataclasses import dataclass

import uvloop

from treadle.api.settings import Settings
from treadle.controller.controller import Controller
from treadle.controller.metrics.endpoint import MetricsEndpoint
from treadle.controller.metrics.gauges import QueueGauges
from treadle.controller.preflight import wait_for_prerequisites
from treadle.controller.serving.admission_webhook import AdmissionWebhook
from treadle.controller.serving.certificate import WebhookCertificate
from treadle.controller.serving.probes import Probes
from treadle.controller.watches.event_source import KopfEventSource
from treadle.kube.backoff import wait_and_clear
from treadle.kube.client import KubeClient
from treadle.kube.clock import ServerClock
from treadle.kube.credentials import Credentials
from treadle.kube.pod_streams import KubernetesPodStreams
from treadle.kube.resources import TASK_TYPES, TASKS
from treadle.kube.store import KubernetesStore
from treadle.kube.watch_monitor import WatchMonitor, WatchTarget

log = logging.getLogger(__name__)

# The API server stores JSON up to 10,000 levels deep, and one such Task must not break the watch of all.
_RECURSION_LIMIT = 11_000
# The caches hold many small objects without cycles, which the garbage collector would scan repeatedly.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 20_000
_WEBHOOK_STARTUP_SECONDS = 15
# The API server keeps calling a stopping pod for a moment, and an unanswered call records no creator.
_ENDPOINT_REMOVAL_SECONDS = 2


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
    async def main() -> None:
        credentials = await Credentials.load(options.kubeconfig, options.context)
        async with AsyncExitStack() as cleanup:
            await KubernetesOperator(options, credentials, cleanup).run()

    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    uvloop.run(main())


class KubernetesOperator(Controller):
    def __init__(self, options: OperatorOptions, credentials: Credentials, cleanup: AsyncExitStack) -> None:
        self._options, self._credentials, self._cleanup = options, credentials, cleanup
        self._clock, self._watch_monitor, self._metrics = ServerClock(), WatchMonitor(), MetricsEndpoint()
        session = credentials.session([self._metrics.middleware, self._watch_monitor.middleware])
        lease_session = credentials.session([self._metrics.middleware, self._clock.middleware])
        cleanup.push_async_callback(session.close)
        cleanup.push_async_callback(lease_session.close)
        lease_timeout = options.settings.lease_duration_seconds / 3
        self._client = KubeClient(session, credentials.server)
        self._lease_client = KubeClient(lease_session, credentials.server, lease_timeout, longest_pause=1)
        super().__init__(
            options.name,
            options.settings,
            store=KubernetesStore(self._client),
            lease_store=KubernetesStore(self._lease_client),
            lease_namespace=options.lease_namespace,
            clock=self._clock,
            pod_streams=KubernetesPodStreams(self._client, in_cluster=credentials.in_cluster),
        )
        self._probes = Probes(self, self._watch_monitor)
        self._metrics.sources += self.counters.collect, QueueGauges(self.reconciler, self._probes).collect

    async def start(self) -> None:
        options = self._options
        self._install_signal_handlers()
        if options.health_port is not None:
            address, port = options.health_address, options.health_port
            server = await self._probes.serve(address, port, self._metrics.route())
            self._cleanup.push_async_callback(server.cleanup)
        await wait_for_prerequisites(self._lease_client, options.lease_namespace)
        for namespace in self.cache.namespaces:
            self._watch_monitor.expect([WatchTarget(TASKS, namespace), WatchTarget(TASK_TYPES, namespace)])
        self._watch_monitor.expect(informer.target for informer in self.informers)
        self.spawn(self._clock.run(self._lease_client))
        await super().start()
        if options.webhook_service:
            await self._serve_admission_webhook(options.webhook_service)
        self._probes.started = True
        log.info("Started", extra={"namespaces": self.settings.namespaces or "all"})

    def watch_tasks_and_types(self) -> None:
        source = KopfEventSource(self._credentials, self.resync, self.settings, self._watch_monitor)
        # kopf takes over SIGTERM and SIGINT each time it starts.
        self.spawn(source.run(after_start=self._install_signal_handlers))

    async def hand_over(self) -> None:
        await super().hand_over()
        if self._options.webhook_service and not self._failure:
            await asyncio.sleep(_ENDPOINT_REMOVAL_SECONDS)

    async def _serve_admission_webhook(self, service: str) -> None:
        certificate = WebhookCertificate(self._client, service, self._options.lease_namespace)
        self.spawn(certificate.run())
        server = await AdmissionWebhook(self.cache.types, self.settings, self._clock).serve(certificate.tls)
        self._cleanup.push_async_callback(server.cleanup)
        # Tasks can run without the webhook, but `helm install --wait` should leave one that works.
        await wait_and_clear(certificate.published, _WEBHOOK_STARTUP_SECONDS)

    def _install_signal_handlers(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop_requested.set)
