"""The probes. They are served by the operator's own event loop, so a blocked loop fails them too."""

import logging
import time
from collections.abc import Awaitable, Callable, Container, Iterable

from aiohttp import web

from treadle.controller.loop import ReconcileLoop
from treadle.controller.replicas.membership import Membership
from treadle.kube.informer import WATCH_GRACE
from treadle.kube.watch_monitor import WatchMonitor, WatchTarget

log = logging.getLogger(__name__)

_LOOP_STUCK_AFTER = 30


class Probes:
    def __init__(
        self,
        loop: ReconcileLoop,
        membership: Membership,
        watch_monitor: WatchMonitor,
        forbidden_namespaces: Container[str | None],
        watch_seconds: int,
    ) -> None:
        self.started = False
        self._loop = loop
        self._membership = membership
        self._watch_monitor = watch_monitor
        self._forbidden_namespaces = forbidden_namespaces
        # One silent watch is put right by reopening it. Two in a row are a fault.
        self._watch_stuck_after = 2 * (watch_seconds + WATCH_GRACE) + 1

    def unready(self) -> list[str]:
        if not self.started:
            return ["the caches are not filled yet"]
        cut_off = [] if self._membership.in_good_standing else ["the heartbeat cannot be renewed"]
        return cut_off + self._stuck_loop() + _stuck(self._silent_watches())

    def unhealthy(self) -> list[str]:
        """What a restart might cure. It cannot cure an API server that is away, or that refuses."""
        if not self.started:
            return []
        membership, limit = self._membership, self._watch_stuck_after
        in_touch_for = time.monotonic() - membership.standing_since if membership.in_good_standing else 0
        unanswered = (
            each for each in self._silent_watches() if not self._watch_monitor.was_refused(each, limit)
        )
        found = self._stuck_loop() + (_stuck(unanswered) if in_touch_for > limit else [])
        if found:
            # The kubelet keeps only the status code, and the restart takes all other evidence.
            log.error("Failing the liveness probe: %s", "; ".join(found))
        return found

    async def serve(self, address: str, port: int, *routes: web.RouteDef) -> web.AppRunner:
        app = web.Application()
        app.add_routes(
            [web.get("/healthz", _probe(self.unhealthy)), web.get("/readyz", _probe(self.unready)), *routes]
        )
        server = web.AppRunner(app, access_log=None)
        await server.setup()
        await web.TCPSite(server, address or None, port).start()
        return server

    def _stuck_loop(self) -> list[str]:
        return (
            ["the reconcile loop is stuck"]
            if time.monotonic() - self._loop.turned_at > _LOOP_STUCK_AFTER
            else []
        )

    def _silent_watches(self) -> list[WatchTarget]:
        silent = self._watch_monitor.silent_for(self._watch_stuck_after)
        return [each for each in silent if each.namespace not in self._forbidden_namespaces]


def _stuck(watches: Iterable[WatchTarget]) -> list[str]:
    return [f"the watch of {each} is stuck" for each in watches]


def _probe(faults: Callable[[], list[str]]) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def answer(_: web.Request) -> web.Response:
        found = faults()
        return web.Response(status=503 if found else 200, text="\n".join(found or ["ok"]) + "\n")

    return answer
