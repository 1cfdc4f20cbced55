"""The development cluster, as its administrator."""

import json
import os
import subprocess
from pathlib import Path

import requests
from kubernetes import client, config

ROOT = Path(__file__).parents[3]
KUBECONFIG = ROOT / ".cluster/kubeconfig"
CHART = ROOT / "charts/treadle"
OPERATOR_NAMESPACE = "treadle-system"

_API_PREFIXES = {
    "tasks": "/apis/treadle.dev/v1alpha1",
    "tasktypes": "/apis/treadle.dev/v1alpha1",
    "jobs": "/apis/batch/v1",
    "leases": "/apis/coordination.k8s.io/v1",
}


def run(*command, stdin=None, check=True):
    """Runs one of the project's scripts, kubectl or helm against the development cluster."""
    env = os.environ | {"KUBECONFIG": str(KUBECONFIG), "PATH": f"{ROOT}/.cluster/bin:{os.environ['PATH']}"}
    done = subprocess.run(
        [str(part) for part in command], input=stdin, env=env, cwd=ROOT, text=True, capture_output=True
    )
    assert not (check and done.returncode), f"{command} failed:\n{done.stdout}\n{done.stderr}"
    return done


def api_path(plural, namespace=None, *rest):
    scope = ("namespaces", namespace) if namespace else ()
    return "/".join((_API_PREFIXES.get(plural, "/api/v1"), *scope, plural, *rest))


class AdminClient:
    def __init__(self):
        self.configuration = client.Configuration()
        config.load_kube_config(str(KUBECONFIG), client_configuration=self.configuration)
        self.session = requests.Session()
        self.session.trust_env = False
        self.session.verify = self.configuration.ssl_ca_cert
        self.session.cert = self.configuration.cert_file, self.configuration.key_file

    def request(self, method, where, body=None, user=None, **options):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        data = body if body is None or isinstance(body, str) else json.dumps(body)
        url = self.configuration.host + where
        return self.session.request(
            method,
            url,
            data=data,
            headers={"Content-Type": kind, "Impersonate-User": user},
            timeout=60,
            **options,
        )

    def call(self, method, where, body=None, **params):
        response = self.request(method, where, body, params=params)
        assert response.ok, f"{method} {where}: {response.text}"
        return response.json()

    def find(self, where):
        response = self.request("GET", where)
        assert response.status_code in (200, 404), response.text
        return response.json() if response.ok else None

    def items(self, plural, namespace, **params):
        return self.call("GET", api_path(plural, namespace), **params)["items"]
