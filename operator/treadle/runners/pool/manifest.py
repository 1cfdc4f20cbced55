"""A pool's worker pods and its Secret."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

from treadle.api import names
from treadle.api.limits import compact_json
from treadle.api.settings import PoolSettings, Settings
from treadle.core.queues.worker_pools import pool_settings_of
from treadle.core.task_types.policy import ValidatedTaskType
from treadle.runners.pod_templates import Manifest, merge, owner_reference, pod_template, run_worker
from treadle.worker import protocol

POOL_LABEL = f"{names.GROUP}/pool"
REVISION_LABEL = f"{names.GROUP}/pool-revision"
WORKERS = {"labelSelector": POOL_LABEL}

_SCRATCH = "/var/run/treadle/scratch"
# How long attempts may go on after SIGTERM, unless the template has a grace period of its own.
_DRAIN_SECONDS = 15
# What is left of the pod's grace period for reporting the attempts that had to be stopped.
_REPORT_SECONDS = 2
# A mesh's proxy waits for the client to speak first, and here the worker does.
_MESH_BYPASSES = ("traffic.sidecar.istio.io/excludeInboundPorts", "config.linkerd.io/skip-inbound-ports")


@dataclass(frozen=True, slots=True)
class WorkerTemplate:
    """What the workers of one pool should be."""

    host: ValidatedTaskType
    shape: PoolSettings
    start_timeout: timedelta
    template: Manifest
    secret: Manifest
    revision: str
    """Changes only with what is in a worker's pod, so that a new timeout, say, replaces no worker."""

    @classmethod
    def of(cls, host: ValidatedTaskType, settings: Settings, secret: str) -> Self:
        about, shape = host.source.metadata, pool_settings_of(host, settings)
        secret_name = names.name_with_suffix(about.name, f"pool-{names.short_hash(secret)}")
        template = _template(host, shape, settings, secret_name)
        return cls(
            host,
            shape,
            host.source.spec.start_timeout or settings.defaults.start_timeout,
            template,
            {"metadata": _owned(host, secret_name), "immutable": True, "stringData": {"secret": secret}},
            revision=names.short_hash(compact_json(template, sort_keys=True), str(shape.capacity)),
        )

    def pod(self, unique: str) -> Manifest:
        name = names.name_with_suffix(self.host.key.name, f"worker-{unique}")
        marks = merge(_owned(self.host, name), {"labels": {REVISION_LABEL: self.revision}})
        pod: Manifest = merge(self.template, {"metadata": marks})
        return pod


def _owned(host: ValidatedTaskType, name: str) -> Manifest:
    about = host.source.metadata
    return {
        "name": name,
        "namespace": about.namespace,
        "ownerReferences": [owner_reference("TaskType", about)],
        "labels": {
            names.MANAGED_BY_LABEL: names.MANAGED_BY,
            names.TASK_TYPE_LABEL: names.label_value(about.name),
            POOL_LABEL: about.uid,
        },
    }


def _template(host: ValidatedTaskType, shape: PoolSettings, settings: Settings, secret_name: str) -> Manifest:
    spec, grace = host.source.spec, shape.grace_period.total_seconds()
    template = pod_template(spec, settings, shape.capacity, env={})
    pod = template["spec"]
    run_worker(pod["containers"][0], "pool")
    winding_up = math.ceil(grace) + _REPORT_SECONDS
    allowed = pod.setdefault("terminationGracePeriodSeconds", _DRAIN_SECONDS + winding_up)
    stated = {
        protocol.HANDLER_VARIABLE: spec.handler or "",
        protocol.PORT_VARIABLE: protocol.PORT,
        protocol.GRACE_VARIABLE: grace,
        protocol.DRAIN_VARIABLE: max(allowed - winding_up, 0),
        protocol.SCRATCH_VARIABLE: _SCRATCH,
    }
    env = [
        {"name": protocol.NAME_VARIABLE, "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}},
        {
            "name": protocol.SECRET_VARIABLE,
            "valueFrom": {"secretKeyRef": {"name": secret_name, "key": "secret"}},
        },
        *({"name": name, "value": str(value)} for name, value in stated.items()),
    ]
    mounts = [{"name": "treadle-scratch", "mountPath": _SCRATCH}]
    essentials = {
        "metadata": {"annotations": {names.QUEUE_ANNOTATION: host.queue.name}},
        "spec": {
            # A worker that restarted would have forgotten its attempts, and look as if it never had them.
            "restartPolicy": "Never",
            "containers": [{"name": names.WORK_CONTAINER, "env": env, "volumeMounts": mounts}],
            "volumes": [{"name": "treadle-scratch", "emptyDir": {}}],
        },
    }
    around_meshes = {"metadata": {"annotations": dict.fromkeys(_MESH_BYPASSES, str(protocol.PORT))}}
    merged: Manifest = merge(merge(around_meshes, template), essentials)
    return merged
