# docs/reference/api.md describes every value.

replicaCount: 2

image:
  repository: treadle
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

crds:
  # The CRDs are upgraded with the chart and outlive it. A second installation turns this off.
  install: true

# The namespaces to serve. Empty means all.
namespaces: []

# Start nothing at all. Running attempts go on.
paused: false

# What a TaskType gets for the fields that it leaves out.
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

# The most that a Task may ask for itself: timeout, maxAttempts, cost, priority.
ceilings: {}

# Replaces a type's cost, by `type` or `namespace/type`.
costOverrides: {}

queues:
  defaultCapacity: 80
  # By `queue` or `namespace/queue`.
  capacity: {}
  paused: []

costUnit:
  cpuMillicores: 25
  memoryMebibytes: 64
  memoryLimitFactor: 4

jobs:
  # Finished Jobs stay for their logs: this many of each type, for this long.
  keep: 20
  keepFor: 1h
  # The container in each task pod that hands over the result file.
  collector:
    image: busybox:1.35
    resources:
      requests: {cpu: 1m, memory: 4Mi}
      limits: {memory: 32Mi}

# Posts a CloudEvent for each finished run of the Tasks that the label selector picks.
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
  # Refuses bad params, schedules and expressions at `kubectl apply`, and records each Task's creator.
  webhook:
    enabled: true
    namespaceSelector: {}
  # Makes suspend, resume, run-now, cancel and send verbs of their own, and keeps users to their own Tasks.
  permissions:
    enabled: false
    namespaceSelector: {}

# ClusterRoles for people, which become part of Kubernetes' view, edit and admin.
userRoles:
  enabled: true
  aggregate: true

networkPolicy:
  # Lets only the operator connect to pools' workers, in these namespaces or else those served.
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

# Gives heartbeats the API server's priority for leader election.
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
