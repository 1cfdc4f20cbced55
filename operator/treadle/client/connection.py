"""Helpers that both clients use: connecting to the cluster, and converting duration arguments."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from datetime import timedelta

import aiohttp

from treadle.api.durations import parse_duration
from treadle.kube.client import KubeClient
from treadle.kube.credentials import Credentials, default_namespace

DurationLike = timedelta | float | str
"""A timedelta, a number of seconds, or a duration string such as `90s`."""


async def connect_to_cluster(
    exit_stack: AsyncExitStack,
    namespace: str | None,
    kubeconfig_and_context: tuple[str | None, str | None],
    middlewares: Sequence[aiohttp.ClientMiddlewareType] = (),
) -> tuple[KubeClient, str]:
    """Returns a connection that closes with `exit_stack`, and `namespace` or else the default namespace."""
    credentials = await Credentials.load(*kubeconfig_and_context)
    namespace = namespace or default_namespace(*kubeconfig_and_context)
    session = await exit_stack.enter_async_context(credentials.session(middlewares))
    return KubeClient(session, credentials.server), namespace


def coerce_to_timedelta(duration: DurationLike) -> timedelta:
    if isinstance(duration, str):
        return parse_duration(duration)
    return duration if isinstance(duration, timedelta) else timedelta(seconds=duration)
