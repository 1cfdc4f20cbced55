"""Serves the admission webhook. It fails open, so whatever goes wrong here only lets a request through."""

import asyncio
import json
import logging
from concurrent.futures import ThreadPoolExecutor
from ssl import SSLContext

from aiohttp import web

from treadle.api.settings import Settings
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.core.validation import admission_review
from treadle.core.validation.manifests import ValidationResult
from treadle.kube.cache import ObjectCache
from treadle.kube.clock import Clock

log = logging.getLogger(__name__)

# The kubelet's number, which managed control planes are let reach with no firewall rule of the user's.
PORT = 10250
# Within the API server's wait, so that a check which is too slow still leaves the creator recorded.
_LONGEST_CHECK = 2
_LARGEST_REVIEW = 8 * 1024 * 1024


class AdmissionWebhook:
    def __init__(self, types: ObjectCache[ValidatedTaskType], settings: Settings, clock: Clock) -> None:
        self._types = types
        self._settings = settings
        self._clock = clock
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="admission")

    async def serve(self, tls: SSLContext) -> web.AppRunner:
        app = web.Application(client_max_size=_LARGEST_REVIEW)
        app.add_routes([web.post("/review", self._review)])
        server = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await server.setup()
        await web.TCPSite(server, port=PORT, ssl_context=tls).start()
        return server

    async def _review(self, call: web.Request) -> web.Response:
        try:
            review = json.loads(await call.read())
            request = review["request"]
            found = await self._findings(request)
            answer = admission_review.build_response(request, found)
        except (ValueError, LookupError, TypeError, AttributeError):
            raise web.HTTPBadRequest(text="This takes an AdmissionReview.") from None
        return web.json_response(
            {"apiVersion": review["apiVersion"], "kind": review["kind"], "response": answer}
        )

    async def _findings(self, request: admission_review.Body) -> ValidationResult:
        namespace, asked = request["namespace"], set()

        def find_type(name: str) -> ValidatedTaskType | None:
            asked.add(name)
            return self._types.get_by_name(namespace, name)

        async def check() -> ValidationResult:
            arguments = request, find_type, self._settings, self._clock.now()
            if admission_review.is_cheap_to_validate(request):
                return admission_review.validate_request(*arguments)
            return await asyncio.get_running_loop().run_in_executor(
                self._thread, admission_review.validate_request, *arguments
            )

        try:
            async with asyncio.timeout(_LONGEST_CHECK):
                found = await check()
                if not (asked and (found.faults or found.warnings)):
                    return found
                # The type may have been applied a moment ago, in the same file.
                for name in [*asked]:
                    await self._types.refresh(namespace, name)
                return await check()
        except Exception as error:
            # A value of the wrong shape lands here too, and the CRD's schema refuses it next.
            log.info("A request was let through unchecked: %r", error, extra={"namespace": namespace})
            return ValidationResult()
