# The Helm values of the release that most tests run against.
queues:
  capacity: {small: 4, single: 2}
  paused: [paused]
ceilings: {timeout: 1h, maxAttempts: 20, cost: 12, priority: High}
costOverrides: {overridden: 3}
jobs: {keep: 3}
maxLostWorkers: 2
admission:
  webhook:
    namespaceSelector: {matchExpressions: [{key: unchecked, operator: DoesNotExist}]}
  permissions:
    enabled: true
    namespaceSelector: {matchLabels: {permissions: "yes"}}
