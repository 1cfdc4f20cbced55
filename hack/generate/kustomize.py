"""The kustomize base: the chart with its default values, and nothing of Helm's left in it."""

import subprocess
from pathlib import Path
from typing import Any

from hack.generate import crds
from treadle.cli.input.kubectl_yaml import dump_yaml, parse_documents

_ROOT = Path(__file__).parents[2]
_HEADER = "# Made by `make generate` from charts/treadle. Do not edit.\n"
_NAME, _NAMESPACE, _SETTINGS = "treadle", "treadle-system", "settings.yaml"
_KUSTOMIZATION = {"apiVersion": "kustomize.config.k8s.io/v1beta1", "kind": "Kustomization"}
# The checksum would not follow an overlay's settings. The generated ConfigMap's name does.
_HELMS_KEYS = ("helm.sh/chart", "treadle.dev/settings-checksum")


def files() -> dict[str, str]:
    objects = [_without_helm(each) for each in _rendered() if each["kind"] != "CustomResourceDefinition"]
    (settings,) = (each for each in objects if _SETTINGS in each.get("data", ()))
    objects.remove(settings)
    objects.sort(key=lambda each: (each["kind"], each["metadata"]["name"]))
    namespace = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": _NAMESPACE}}
    generator = {
        "name": settings["metadata"]["name"],
        "namespace": _NAMESPACE,
        "files": [_SETTINGS],
        "options": {"labels": settings["metadata"]["labels"]},
    }
    definitions = [f"{crd['spec']['names']['plural']}.yaml" for crd in crds.definitions()]
    made = {
        # With no suffix, `kubectl apply -f crds/` passes over it.
        "crds/Kustomization": [_KUSTOMIZATION | {"resources": definitions}],
        "deploy/kustomize/kustomization.yaml": [
            _KUSTOMIZATION | {"resources": ["../../crds", "operator.yaml"], "configMapGenerator": [generator]}
        ],
        "deploy/kustomize/operator.yaml": [namespace, *objects],
        f"deploy/kustomize/{_SETTINGS}": [
            each.value for each in parse_documents(settings["data"][_SETTINGS])
        ],
    }
    return {name: _HEADER + dump_yaml(documents) for name, documents in made.items()}


def _rendered() -> list[dict[str, Any]]:
    # The values' schema may be about to be rewritten by this same run.
    options = ("--namespace", _NAMESPACE, "--no-hooks", "--kube-version=1.32.0", "--skip-schema-validation")
    command = (_ROOT / "hack/helm", "template", _NAME, _ROOT / "charts/treadle", *options)
    return [each.value for each in parse_documents(subprocess.check_output(command, encoding="utf-8"))]


def _without_helm(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_helm(item) for item in value]
    if not isinstance(value, dict):
        return value
    kept = {
        key: _without_helm(item)
        for key, item in value.items()
        if key not in _HELMS_KEYS and (key, item) != ("app.kubernetes.io/managed-by", "Helm")
    }
    return {key: item for key, item in kept.items() if (key, item) != ("annotations", {})}
