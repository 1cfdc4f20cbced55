"""Serves the admission webhook. It fails open, so any error here only lets a request through."""

import asyncio
import json
import logging
from concurrent.futures import ThreadPoolExecutor
from ssl import SSLContext

from aiohttp import web

from treadle.api.settings import Settings
from treadle.core.task_types.validated_type import ValidatedTaskType
from treadle.core.validation import admission_review
from treadle.core.validation.manifests import ValidationResult
from treadle.kube.cache import ObjectCache
from treadle.kube.clock import Clock

log = logging.getLogger(__name__)

# Managed control planes can reach the kubelet's port number without an extra firewall rule.
PORT = 10250
# This is below the API server's timeout, so the creator is recorded even if validation is too slow.
_MAX_VALIDATION_SECONDS = 2
_MAX_REVIEW_BYTES = 8 * 1024 * 1024


class AdmissionWebhook:
    def __init__(self, types: ObjectCache[ValidatedTaskType], settings: Settings, clock: Clock) -> None:
        self._types = types
        self._settings = settings
        self._clock = clock
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="admission")

    async def serve(self, tls: SSLContext) -> web.AppRunner:
        app = web.Application(client_max_size=_MAX_REVIEW_BYTES)
        app.add_routes([web.post("/review", self._handle_review)])
        server = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await server.setup()
        await web.TCPSite(server, port=PORT, ssl_context=tls).start()
        return server

    async def _handle_review(self, http_request: web.Request) -> web.Response:
        try:
            review = json.loads(await http_request.read())
            request = review["request"]
            result = await self._validate(request)
            answer = admission_review.build_response(request, result)
        except (ValueError, LookupError, TypeError, AttributeError):
            raise web.HTTPBadRequest(text="The body must be an AdmissionReview.") from None
        envelope = {"apiVersion": review["apiVersion"], "kind": review["kind"]}
        return web.json_response(envelope | {"response": answer})

    async def _validate(self, request: admission_review.JsonObject) -> ValidationResult:
        namespace, referenced_types = request["namespace"], set()

        def find_type(name: str) -> ValidatedTaskType | None:
            referenced_types.add(name)
            return self._types.get_by_name(namespace, name)

        async def check() -> ValidationResult:
            arguments = request, find_type, self._settings, self._clock.now()
            if admission_review.is_cheap_to_validate(request):
                return admission_review.validate_request(*arguments)
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._thread, admission_review.validate_request, *arguments)

        try:
            async with asyncio.timeout(_MAX_VALIDATION_SECONDS):
                result = await check()
                if not (referenced_types and (result.errors or result.warnings)):
                    return result
                # The type may have been applied a moment ago, in the same file.
                for name in [*referenced_types]:
                    await self._types.refresh(namespace, name)
                return await check()
        except Exception as error:
            # A value of the wrong type also ends up here, and the CRD's schema rejects it afterwards.
            log.info("A request was admitted without validation: %r", error, extra={"namespace": namespace})
            return ValidationResult()
