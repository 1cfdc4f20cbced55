# Recurring Tasks that count their runs in their state. The first runs every minute, the second runs after
# each success of the first, and the third follows a cron expression.
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: counter}
spec:
  image: python:3.11-slim
  command: [python3, -c]
  args:
    - |
      import json, os

      runs = json.load(open(os.environ["TREADLE_CONTEXT_FILE"]))["state"].get("runs", 0) + 1
      json.dump({"result": runs, "state": {"runs": runs}}, open(os.environ["TREADLE_RESULT_FILE"], "w"))
  stateSchemas:
    - version: 1
      schema: {type: object, required: [count]}
    - version: 2
      schema: {type: object, required: [runs], properties: {runs: {type: integer}}}
      up: '{"runs": state.count}'
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: every-minute}
spec:
  taskType: counter
  schedule: {interval: 1m}
  triggers: [after-each-count]
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: after-each-count}
spec:
  taskType: counter
  schedule: {onDemand: true}
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: weekday-mornings}
spec:
  taskType: counter
  runAt: "2040-01-01T00:00:00Z"
  schedule: {cron: "30 7 * * MON-FRI", timeZone: Europe/Paris, misfire: Skip, jitter: 5m}
