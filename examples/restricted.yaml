# A TaskType whose pods meet the `restricted` Pod Security Standard. It also has concurrency and rate limits.
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: confined}
spec:
  image: busybox:1.35
  command: [sh, -c, 'echo "{\"result\": {\"user\": `id -u`}}" >"$TREADLE_RESULT_FILE"']
  cost: Tiny
  maxConcurrency: 2
  rateLimit: {runs: 10, per: 1m}
  podTemplate:
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: task
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: who-am-i}
spec:
  taskType: confined
