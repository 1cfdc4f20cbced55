"""Reads the operator's settings from its ConfigMap, for the CLI and the dashboard."""

import yaml
from pydantic import ValidationError

from treadle.api.base import format_validation_error
from treadle.api.settings import Settings
from treadle.kube.client import KubeClient
from treadle.kube.resources import Resource

_CONFIG_MAPS = Resource("v1", "ConfigMap", "configmaps")
_DEPLOYMENTS = Resource("apps/v1", "Deployment", "deployments")
_TREADLE_SELECTOR = {"labelSelector": "app.kubernetes.io/name=treadle"}
_SETTINGS_KEY = "settings.yaml"


class OperatorSettingsError(Exception):
    """The operator's settings cannot be found or parsed."""


async def fetch_operator_settings(kube: KubeClient, namespace: str) -> Settings:
    """Returns the settings of the operator that is installed in `namespace`."""
    documents = {
        body["metadata"]["name"]: body["data"][_SETTINGS_KEY]
        async for body in kube.list(_CONFIG_MAPS.path(namespace), _TREADLE_SELECTOR)
        if _SETTINGS_KEY in body.get("data", {})
    }
    names = set(documents)
    if len(names) > 1:
        # kustomize creates a new ConfigMap for each change, and does not delete the old ones.
        names &= await _list_mounted_config_maps(kube, namespace)
    if len(names) != 1:
        count = "more than one" if documents else "no"
        raise OperatorSettingsError(f"Namespace {namespace} has {count} ConfigMap of Treadle's settings.")
    try:
        return Settings.model_validate(yaml.safe_load(documents[names.pop()]) or {})
    except ValidationError as error:
        problem = f"This release of treadle cannot read the settings in namespace {namespace}"
        raise OperatorSettingsError(f"{problem}: {format_validation_error(error)}.") from None
    except yaml.YAMLError:
        raise OperatorSettingsError(f"The settings in namespace {namespace} are not valid YAML.") from None


async def _list_mounted_config_maps(kube: KubeClient, namespace: str) -> set[str]:
    return {
        volume["configMap"]["name"]
        async for body in kube.list(_DEPLOYMENTS.path(namespace), _TREADLE_SELECTOR)
        for volume in body["spec"]["template"]["spec"].get("volumes", ())
        if "configMap" in volume
    }
