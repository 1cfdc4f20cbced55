"""The settings that the operator runs with, for programs that show or judge its work."""

import yaml
from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.api.settings import Settings
from treadle.kube.client import KubeClient
from treadle.kube.resources import Resource

_CONFIG_MAPS = Resource("v1", "ConfigMap", "configmaps")
_DEPLOYMENTS = Resource("apps/v1", "Deployment", "deployments")
_OURS = {"labelSelector": "app.kubernetes.io/name=treadle"}
_FILE = "settings.yaml"


class SettingsError(Exception):
    pass


async def read_settings(kube: KubeClient, home: str) -> Settings:
    """`home` is the operator's namespace."""
    texts = {
        body["metadata"]["name"]: body["data"][_FILE]
        async for body in kube.list(_CONFIG_MAPS.path(home), _OURS)
        if _FILE in body.get("data", {})
    }
    # kustomize makes a new ConfigMap for each change, and leaves the old ones.
    names = texts.keys() & await _mounted(kube, home) if len(texts) > 1 else set(texts)
    if len(names) != 1:
        count = "more than one" if texts else "no"
        raise SettingsError(f"Namespace {home} has {count} ConfigMap of Treadle's settings.")
    try:
        return Settings.model_validate(yaml.safe_load(texts[names.pop()]) or {})
    except ValidationError as error:
        details = format_validation_error(error)
        message = f"This release of treadle cannot read the settings in namespace {home}: {details}."
        raise SettingsError(message) from None
    except yaml.YAMLError:
        raise SettingsError(f"The settings in namespace {home} are not YAML.") from None


async def _mounted(kube: KubeClient, home: str) -> set[str]:
    return {
        volume["configMap"]["name"]
        async for body in kube.list(_DEPLOYMENTS.path(home), _OURS)
        for volume in body["spec"]["template"]["spec"].get("volumes", ())
        if "configMap" in volume
    }
