"""Finds the API server and authenticates to it, with a kubeconfig or the pod's service account."""

import asyncio
import logging
import os
import time
from collections.abc import Sequence
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path
from typing import Self
from urllib.parse import quote

import aiohttp
import yaml
from kubernetes.aio import config
from kubernetes.aio.client import Configuration
from kubernetes.aio.client.rest import RESTClientObject
from kubernetes.aio.config.config_exception import ConfigException
from kubernetes.aio.config.incluster_config import SERVICE_TOKEN_FILENAME
from kubernetes.aio.config.kube_config import KubeConfigLoader, KubeConfigMerger

from treadle.kube.connector import ClosingConnector

log = logging.getLogger(__name__)

_RELOAD_INTERVAL = 5


class CredentialsError(Exception):
    pass


class Credentials:
    def __init__(self, configuration: Configuration, kubeconfig: str | None, context: str | None) -> None:
        self._configuration = configuration
        self._source = kubeconfig, context
        self._tls = RESTClientObject(configuration).ssl_context
        self._loaded_at = time.monotonic()
        self._reloading = asyncio.Lock()
        self.in_cluster = _is_in_cluster(kubeconfig, context)
        """Whether this process is in a pod of the cluster that it talks to."""
        self.server: str = configuration.host.rstrip("/")
        self._impersonation = [] if self.in_cluster else _impersonation_headers(kubeconfig, context)

    @classmethod
    async def load(cls, kubeconfig: str | None = None, context: str | None = None) -> Self:
        return cls(await _load_configuration(kubeconfig, context), kubeconfig, context)

    def session(self, middlewares: Sequence[aiohttp.ClientMiddlewareType] = ()) -> aiohttp.ClientSession:
        """Returns an authenticated session that has its own connections."""
        return aiohttp.ClientSession(
            connector=ClosingConnector(self._tls),
            headers=[("User-Agent", f"treadle/{version('treadle')}"), *self._impersonation],
            middlewares=(*middlewares, self._authenticate),
            proxy=self._configuration.proxy,
        )

    async def _authenticate(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        if token := await self._configuration.get_api_key_with_prefix("BearerToken"):
            request.headers["Authorization"] = token.strip()
        request.server_hostname = self._configuration.tls_server_name
        response = await send(request)
        if response.status == HTTPStatus.UNAUTHORIZED:
            await self._reload()
        return response

    async def _reload(self) -> None:
        """Credentials from a kubeconfig's plugin expire. The caller's retry uses the new ones."""
        async with self._reloading:
            if time.monotonic() - self._loaded_at < _RELOAD_INTERVAL:
                return
            self._loaded_at = time.monotonic()
            try:
                fresh = await _load_configuration(*self._source)
            except CredentialsError as error:
                log.warning("Could not renew credentials: %s", error)
                return
            if fresh.host != self._configuration.host:
                log.warning("The kubeconfig now names another cluster; keeping the credentials for this one")
                return
            self._configuration = fresh
            if fresh.cert_file:
                self._tls.load_cert_chain(fresh.cert_file, fresh.key_file)


def _is_in_cluster(kubeconfig: str | None, context: str | None) -> bool:
    return (
        not (kubeconfig or context or os.environ.get("KUBECONFIG"))
        and "KUBERNETES_SERVICE_HOST" in os.environ
    )


def default_namespace(kubeconfig: str | None, context: str | None) -> str:
    """Returns the namespace that kubectl would use."""
    if _is_in_cluster(kubeconfig, context):
        return Path(SERVICE_TOKEN_FILENAME).with_name("namespace").read_text().strip()
    chosen = KubeConfigLoader(KubeConfigMerger(_kubeconfig_paths(kubeconfig)).config, context).current_context
    return str(chosen["context"].get("namespace") or "default")


def _impersonation_headers(kubeconfig: str | None, context: str | None) -> list[tuple[str, str]]:
    """The library ignores a user's `as` field, and so would act with more permissions than kubectl."""
    merged = KubeConfigMerger(_kubeconfig_paths(kubeconfig)).config
    name = KubeConfigLoader(merged, context).current_context["context"].get("user")
    entry = "users" in merged and merged["users"].get_with_name(name, safe=True)
    user = (entry and entry.safe_get("user")) or {}
    extras = user.get("as-user-extra") or {}
    headers = [
        ("Impersonate-User", user.get("as")),
        ("Impersonate-Uid", user.get("as-uid")),
        *(("Impersonate-Group", group) for group in user.get("as-groups") or ()),
        *((f"Impersonate-Extra-{quote(key, safe='')}", value) for key in extras for value in extras[key]),
    ]
    return [(header, value) for header, value in headers if value]


def _kubeconfig_paths(kubeconfig: str | None) -> str:
    return kubeconfig or os.environ.get("KUBECONFIG") or "~/.kube/config"


async def _load_configuration(kubeconfig: str | None, context: str | None) -> Configuration:
    configuration = Configuration()
    files = _kubeconfig_paths(kubeconfig)
    try:
        if _is_in_cluster(kubeconfig, context):
            config.load_incluster_config(client_configuration=configuration)
        elif _any_file_exists(files):
            await config.load_kube_config(files, context, configuration, persist_config=False)
        else:
            raise _no_cluster_error(f"there is no kubeconfig at {files}")
    except (ConfigException, OSError, ValueError, TypeError) as error:
        raise _no_cluster_error(str(error)) from error
    except (yaml.YAMLError, AttributeError, KeyError) as error:
        # The parser's own message would quote the file, and so perhaps a token.
        raise _no_cluster_error(f"{files} is not a kubeconfig") from error
    return configuration


def _any_file_exists(files: str) -> bool:
    return any(Path(file).expanduser().exists() for file in files.split(os.pathsep) if file)


def _no_cluster_error(why: str) -> CredentialsError:
    return CredentialsError(
        f"Cannot find a cluster: {why.rstrip('.')}. Set KUBECONFIG, or pass --kubeconfig and --context."
    )
