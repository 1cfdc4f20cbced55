# A minimal TaskType and Task. The container receives the param `who` as an environment variable.
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: greet}
spec:
  image: busybox:1.35
  command: [sh, -c, 'echo "hello $TREADLE_PARAM_WHO"']
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: greet-world}
spec:
  taskType: greet
  params: {who: world}
