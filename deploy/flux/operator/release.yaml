# Installs Treadle from the chart in a Git repository. Replace the URL and the image registry with your own.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: treadle, namespace: flux-system}
spec:
  interval: 1h
  url: https://git.example.com/platform/treadle
  ref: {branch: main}
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: treadle, namespace: flux-system}
spec:
  interval: 10m
  releaseName: treadle
  targetNamespace: treadle-system
  storageNamespace: treadle-system
  install: {createNamespace: true}
  driftDetection: {mode: enabled}
  chart:
    spec:
      chart: charts/treadle
      sourceRef: {kind: GitRepository, name: treadle}
  values:
    image: {repository: registry.example.com/treadle}
    queues: {defaultCapacity: 80}
