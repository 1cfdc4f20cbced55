"""Creates and publishes the webhook's certificate, so that the chart has no generated value to drift."""

import asyncio
import base64
import os
import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from treadle.api import names
from treadle.kube.backoff import retry_until_success
from treadle.kube.client import ConflictError, KubeClient, NotFoundError
from treadle.kube.resources import SECRETS, Resource

_WEBHOOK_CONFIGURATIONS = Resource(
    "admissionregistration.k8s.io/v1", "MutatingWebhookConfiguration", "mutatingwebhookconfigurations"
)
# Only this cluster trusts the certificate, and only for this Service, so an expiry would add only risk.
_LIFETIME = timedelta(days=36500)
_CHECK_INTERVAL_SECONDS = 30


class WebhookCertificate:
    def __init__(self, client: KubeClient, service: str, namespace: str) -> None:
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.published = asyncio.Event()
        self._client = client
        self._service = service
        self._namespace = namespace
        self._loaded = ""

    async def run(self) -> None:
        """Checks repeatedly, because a GitOps tool may replace the whole webhook configuration."""
        while True:
            await retry_until_success(self._publish, "publish the webhook's certificate")
            self.published.set()
            await asyncio.sleep(_CHECK_INTERVAL_SECONDS)

    async def _publish(self) -> None:
        data = await self._get_or_create_secret()
        if (bundle := data["tls.crt"]) != self._loaded:
            # The ssl module loads only from files, and the root file system is read-only.
            with os.fdopen(os.memfd_create("certificate"), "wb", buffering=0) as file:
                file.write(base64.b64decode(bundle) + base64.b64decode(data["tls.key"]))
                self.tls.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
            self._loaded = bundle
        path = _WEBHOOK_CONFIGURATIONS.path(None, f"{self._service}.{self._namespace}")
        configuration = await self._client.get(path)
        if any(webhook["clientConfig"].get("caBundle") != bundle for webhook in configuration["webhooks"]):
            for webhook in configuration["webhooks"]:
                webhook["clientConfig"]["caBundle"] = bundle
            with suppress(ConflictError):
                await self._client.put(path, configuration)

    async def _get_or_create_secret(self) -> dict[str, str]:
        path = SECRETS.path(self._namespace, self._service)
        try:
            secret = await self._client.get(path)
        except NotFoundError:
            labels = {names.MANAGED_BY_LABEL: names.MANAGED_BY}
            host = f"{self._service}.{self._namespace}.svc"
            pem_files = await asyncio.to_thread(_create_self_signed_certificate, host)
            metadata = {"name": self._service, "namespace": self._namespace, "labels": labels}
            body = {"metadata": metadata, "type": "kubernetes.io/tls", "stringData": pem_files}
            with suppress(ConflictError):
                await self._client.create(SECRETS, body)
            secret = await self._client.get(path)
        return dict(secret["data"])


def _create_self_signed_certificate(host: str) -> dict[str, str]:
    # This import is slow, and only the first replica of an installation needs it.
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now, pem = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), serialization.Encoding.PEM
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "treadle")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=365))
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return {"tls.crt": certificate.public_bytes(pem).decode(), "tls.key": private.decode()}
