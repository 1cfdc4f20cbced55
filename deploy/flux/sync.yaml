# Put this file in your cluster's folder in the repository that Flux syncs, and copy operator/ to
# infrastructure/treadle in the same repository.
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
  # The CRDs must be installed first.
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
  # If a commit changes a Task and its TaskType, the TaskType must be updated before the Task runs again.
  dependsOn: [{name: task-types}]
  interval: 10m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./apps/tasks
  targetNamespace: default
  prune: true
  # The Kustomization is ready when every one-shot Task has succeeded and every recurring Task is scheduled.
  wait: true
  timeout: 15m
