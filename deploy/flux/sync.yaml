# For the cluster's folder in the repository that Flux follows. Copy operator/ to infrastructure/treadle there.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: treadle, namespace: flux-system}
spec:
  interval: 10m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./infrastructure/treadle
  prune: true
  wait: true
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: task-types, namespace: flux-system}
spec:
  # The CRDs must be there first.
  dependsOn: [{name: treadle}]
  interval: 10m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./apps/task-types
  targetNamespace: default
  prune: true
  wait: true
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: tasks, namespace: flux-system}
spec:
  # If a commit changes a Task and its type, the Task must not run again before the type has changed.
  dependsOn: [{name: task-types}]
  interval: 10m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./apps/tasks
  targetNamespace: default
  prune: true
  # Ready once each one-shot has succeeded and each recurring Task is scheduled.
  wait: true
  timeout: 15m
