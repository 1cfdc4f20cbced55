"""The schema of the Helm values: the operator's settings, and what only the chart needs."""

from typing import Annotated, Literal

from pydantic import Field

from treadle.api.base import Model
from treadle.api.fields import DnsLabel, JsonObject
from treadle.api.openapi import Schema, to_json_schema, to_structural_schema
from treadle.api.settings import Settings


class Image(Model):
    repository: Annotated[str, Field(min_length=1)]
    """The operator's image, without its tag."""
    tag: str = ""
    """Its tag. Empty means the chart's `appVersion`."""
    pull_policy: Literal["Always", "IfNotPresent", "Never"] = "IfNotPresent"
    """When to pull it."""


class Crds(Model):
    install: bool = True
    """Install and upgrade the CRDs. They outlive an uninstall. Turn it off for a second installation."""


class DisruptionBudget(Model):
    enabled: bool = True
    """Let evictions take only one replica at a time."""


class FlowSchema(Model):
    enabled: bool = True
    """Give heartbeats the API server's priority for leader election."""


class NetworkPolicy(Model):
    enabled: bool = False
    """Let only the operator connect to pools' workers."""
    namespaces: list[DnsLabel] = Field(default_factory=list)
    """Where to put that policy. Empty means `namespaces`; one of the two must be set."""


class Webhook(Model):
    enabled: bool = True
    """Refuse bad params, schedules and expressions at `kubectl apply`, and record each Task's creator."""
    namespace_selector: JsonObject = Field(default_factory=dict)
    """Narrows it to some of the served namespaces."""


class Permissions(Model):
    enabled: bool = False
    """Make suspend, resume, run-now, cancel and send RBAC verbs, and keep users to their own Tasks."""
    namespace_selector: JsonObject = Field(default_factory=dict)
    """Narrows that to some of the served namespaces."""


class Admission(Model):
    webhook: Webhook = Webhook()
    """The admission webhook."""
    permissions: Permissions = Permissions()
    """A ValidatingAdmissionPolicy for finer permissions."""


class UserRoles(Model):
    enabled: bool = True
    """Install the ClusterRoles for viewers, editors and admins."""
    aggregate: bool = True
    """Add them to Kubernetes' `view`, `edit` and `admin`."""


class MetricsService(Model):
    annotations: dict[str, str] = Field(default_factory=dict)
    """Its annotations, for a Prometheus that finds targets by them."""


class ServiceMonitor(Model):
    enabled: bool = False
    """Make a ServiceMonitor. It needs the Prometheus Operator's CRDs."""
    interval: Annotated[str, Field(pattern=r"^[1-9][0-9]*[smh]$")] = "30s"
    """How often each replica is scraped."""
    labels: dict[str, str] = Field(default_factory=dict)
    """Its labels, by which your Prometheus selects it."""


class PrometheusRule(Model):
    enabled: bool = False
    """Make a PrometheusRule with the alerts. It reads what the ServiceMonitor scrapes."""
    disabled: list[str] = Field(default_factory=list)
    """The names of alerts to leave out."""
    labels: dict[str, str] = Field(default_factory=dict)
    """Its labels, by which your Prometheus selects it."""


class GrafanaDashboard(Model):
    enabled: bool = False
    """Make a ConfigMap with the Grafana dashboard."""
    namespace: DnsLabel | None = None
    """Where to put it. Default: the release's namespace."""
    labels: dict[str, str] = Field(default_factory=dict)
    """Its labels, by which Grafana's sidecar finds it."""


class Monitoring(Model):
    service: MetricsService = MetricsService()
    """The Service in front of the replicas' metrics."""
    service_monitor: ServiceMonitor = ServiceMonitor()
    """Scraping, for the Prometheus Operator."""
    prometheus_rule: PrometheusRule = PrometheusRule()
    """Alerts, for the Prometheus Operator."""
    grafana_dashboard: GrafanaDashboard = GrafanaDashboard()
    """A dashboard, for Grafana."""


class Values(Settings):
    replica_count: Annotated[int, Field(ge=0)] = 2
    """Replicas of the operator. All are active, and share the queues."""
    image: Image
    """The operator's image."""
    image_pull_secrets: list[JsonObject] = Field(default_factory=list)
    """Secrets for pulling it."""
    crds: Crds = Crds()
    """The CustomResourceDefinitions."""
    admission: Admission = Admission()
    """Checks on what is applied."""
    user_roles: UserRoles = UserRoles()
    """Roles for people."""
    network_policy: NetworkPolicy = NetworkPolicy()
    """A NetworkPolicy for pools."""
    monitoring: Monitoring = Monitoring()
    """Metrics, alerts and a dashboard."""
    flow_schema: FlowSchema = FlowSchema()
    """API Priority and Fairness."""
    pod_disruption_budget: DisruptionBudget = DisruptionBudget()
    """The operator's PodDisruptionBudget."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe level that the operator logs."""
    resources: JsonObject = Field(default_factory=dict)
    """Each replica's resources."""
    pod_annotations: dict[str, str] = Field(default_factory=dict)
    """Annotations for the operator's pods."""
    pod_labels: dict[str, str] = Field(default_factory=dict)
    """Labels for the operator's pods."""
    pod_security_context: JsonObject = Field(default_factory=dict)
    """Their security context."""
    priority_class_name: str = ""
    """Their priority class."""
    node_selector: dict[str, str] = Field(default_factory=dict)
    """Their node selector."""
    tolerations: list[JsonObject] = Field(default_factory=list)
    """Their tolerations."""
    affinity: JsonObject = Field(default_factory=dict)
    """Their affinity. By default they prefer separate nodes."""


def schema() -> Schema:
    converted = to_json_schema(to_structural_schema(Values))
    # Helm adds these when the chart is a dependency of another.
    converted["properties"] |= {"global": {"type": "object"}, "enabled": {"type": "boolean"}}
    return {"$schema": "http://json-schema.org/draft-07/schema#", **converted}
