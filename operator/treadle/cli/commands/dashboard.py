"""`treadle dashboard` serves the web dashboard on the user's machine."""

import logging
from typing import Annotated

from typer import Option, echo

from treadle.cli.cluster.connection import ClusterOptions
from treadle.cli.errors import exit_on_error
from treadle.cli.input.options import OPERATOR_NAMESPACE, AllNamespacesOption, LeaseNamespaceOption
from treadle.cli.render.terminal import print_stderr


def start_dashboard(
    cluster: ClusterOptions,
    all_namespaces: AllNamespacesOption = False,
    port: Annotated[int, Option(help="Default: any free port.", min=0, max=65535, show_default=False)] = 0,
    lease_namespace: LeaseNamespaceOption = OPERATOR_NAMESPACE,
) -> None:
    """Serve a local web page of Tasks, queues and replicas. It uses your own kubeconfig."""
    from treadle.client import AsyncClient
    from treadle.dashboard.cache import DashboardCache
    from treadle.dashboard.server import PortUnavailableError, serve_dashboard

    def print_url(url: str) -> None:
        print_stderr("Do not share this URL: it has your access to the cluster. Press Ctrl+C to stop.")
        echo(url)

    async def serve_pages(client: AsyncClient) -> None:
        cache = DashboardCache(client.kube, None if all_namespaces else client.namespace, lease_namespace)
        await serve_dashboard(cache, port, print_url)

    # The page itself shows watch errors. Logging every retry would scroll the URL off the screen.
    logging.getLogger("treadle.kube").setLevel(logging.ERROR)
    with exit_on_error(PortUnavailableError):
        cluster.run_with_client(serve_pages)
