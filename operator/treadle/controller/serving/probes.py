"""The liveness and readiness probes. The operator's event loop serves them, so a blocked loop fails them."""

import logging
import time
from collections.abc import Iterable

from aiohttp import web

from treadle.controller.controller import Controller
from treadle.kube.client import WATCH_GRACE
from treadle.kube.watch_monitor import WatchMonitor, WatchTarget

log = logging.getLogger(__name__)

_LOOP_STUCK_SECONDS = 30


class Probes:
    def __init__(self, controller: Controller, watch_monitor: WatchMonitor) -> None:
        self.started = False
        self._controller = controller
        self._membership = controller.membership
        self._watch_monitor = watch_monitor
        # One silent watch is repaired by reopening it. Two in a row mean that something is wrong.
        self._watch_stuck_seconds = 2 * (controller.settings.watch_timeout_seconds + WATCH_GRACE) + 1

    def readiness_problems(self) -> list[str]:
        if not self.started:
            return ["the caches are not filled yet"]
        heartbeat = [] if self._membership.has_valid_heartbeat else ["the heartbeat cannot be renewed"]
        return heartbeat + self._describe_stuck_parts(self._silent_watches())

    def liveness_problems(self) -> list[str]:
        """Only what a restart might fix. It cannot fix an API server that is down or denies our requests."""
        if not self.started:
            return []
        membership, limit = self._membership, self._watch_stuck_seconds
        connected = membership.has_valid_heartbeat and time.monotonic() - membership.connected_since > limit
        silent = self._silent_watches() if connected else []
        unanswered = (target for target in silent if not self._watch_monitor.was_rejected(target, limit))
        if problems := self._describe_stuck_parts(unanswered):
            # The kubelet keeps only the status code, and the restart destroys all other evidence.
            log.error("Failing the liveness probe: %s", "; ".join(problems))
        return problems

    async def serve(self, address: str, port: int, *routes: web.RouteDef) -> web.AppRunner:
        app = web.Application()
        app.add_routes([web.get("/healthz", self._respond), web.get("/readyz", self._respond), *routes])
        server = web.AppRunner(app, access_log=None)
        await server.setup()
        await web.TCPSite(server, address or None, port).start()
        return server

    async def _respond(self, request: web.Request) -> web.Response:
        problems = self.liveness_problems() if request.path == "/healthz" else self.readiness_problems()
        return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]) + "\n")

    def _describe_stuck_parts(self, watches: Iterable[WatchTarget]) -> list[str]:
        loop_is_stuck = time.monotonic() - self._controller.loop.last_active_at > _LOOP_STUCK_SECONDS
        loop = ["the reconcile loop is stuck"] if loop_is_stuck else []
        return loop + [f"the watch of {target} is stuck" for target in watches]

    def _silent_watches(self) -> list[WatchTarget]:
        silent = self._watch_monitor.silent_watches(self._watch_stuck_seconds)
        forbidden = self._controller.cache.forbidden_namespaces
        return [target for target in silent if target.namespace not in forbidden]
