"""What all the clients share: finding the cluster, and reading lengths of time."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from datetime import timedelta

import aiohttp

from treadle.api.durations import parse_duration
from treadle.kube.client import KubeClient
from treadle.kube.credentials import Credentials, default_namespace

Span = timedelta | float | str
"""A timedelta, seconds, or a duration such as `90s`."""


async def connect(
    resources: AsyncExitStack,
    namespace: str | None,
    source: tuple[str | None, str | None],
    middlewares: Sequence[aiohttp.ClientMiddlewareType] = (),
) -> tuple[KubeClient, str]:
    """A connection that closes with `resources`, and the namespace. `source` is kubeconfig and context."""
    credentials = await Credentials.load(*source)
    namespace = namespace or default_namespace(*source)
    session = await resources.enter_async_context(credentials.session(middlewares))
    return KubeClient(session, credentials.server), namespace


def read_span(span: Span) -> timedelta:
    if isinstance(span, str):
        return parse_duration(span)
    return span if isinstance(span, timedelta) else timedelta(seconds=span)
