# docs/reference/api.md describes every value.

replicaCount: 2

image:
  repository: treadle
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

crds:
  # The CRDs are upgraded with the chart and kept when it is uninstalled. Set this to false for a second installation.
  install: true

# The namespaces whose Tasks the operator runs. If the list is empty, it serves all namespaces.
namespaces: []

# If true, no new attempt starts. Running attempts continue.
paused: false

# The default values of the fields that a TaskType does not set.
defaults:
  queue: default
  cost: Normal
  priority: Normal
  timeout: 5m
  startTimeout: 10m
  stallAfter: 5m
  maxAttempts: 3
  backoff: {initial: 30s, factor: 2, max: 1h}
  onWorkerLoss: Restart
  pool: {minWorkers: 0, maxWorkers: 4, capacity: 20, idleTimeout: 5m, gracePeriod: 3s}
  podTemplate: {}

# The highest timeout, maxAttempts, cost and priority that a Task may set for itself.
ceilings: {}

# Costs that replace those of individual TaskTypes. Each key is `type` or `namespace/type`.
costOverrides: {}

queues:
  defaultCapacity: 80
  # The capacities of individual queues. Each key is `queue` or `namespace/queue`.
  capacity: {}
  paused: []

costUnit:
  cpuMillicores: 25
  memoryMebibytes: 64
  memoryLimitFactor: 4

jobs:
  # How many finished Jobs to keep for each TaskType, and for how long, so that you can read their logs.
  keep: 20
  keepFor: 1h
  # The container in each Job's pod that passes the result file to the operator.
  collector:
    image: busybox:1.35
    resources:
      requests: {cpu: 1m, memory: 4Mi}
      limits: {memory: 32Mi}

# Posts a CloudEvent for each finished run of the Tasks that match the label selector.
runWebhook:
  url: ""
  selector: {}
  tokenSecret: ""

maxLostWorkers: 10
leaseDurationSeconds: 15
watchTimeoutSeconds: 20
logLevel: info

resources:
  requests: {cpu: 50m, memory: 256Mi}
  limits: {memory: 512Mi}

admission:
  # Rejects invalid params, schedules and expressions at `kubectl apply`, and records each Task's creator.
  webhook:
    enabled: true
    namespaceSelector: {}
  # Requires separate RBAC verbs for suspend, resume, run-now, cancel and send, and for changing another user's Task.
  permissions:
    enabled: false
    namespaceSelector: {}

# ClusterRoles for users, which are aggregated into the built-in view, edit and admin roles.
userRoles:
  enabled: true
  aggregate: true

networkPolicy:
  # Allows only the operator to connect to pool workers. `namespaces` defaults to the top-level list.
  enabled: false
  namespaces: []

# docs/reference/metrics.md describes the metrics and the alerts.
monitoring:
  service:
    annotations: {}
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  prometheusRule:
    enabled: false
    disabled: []
    labels: {}
  grafanaDashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

# Gives the operator's Lease requests the API server's leader-election priority level.
flowSchema:
  enabled: true

podDisruptionBudget:
  enabled: true

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
