# A container that reads its params from the context file and writes a result file. A schema validates the params.
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: summarise}
spec:
  title: Summarise a series of numbers
  category: reports
  image: python:3.11-slim
  command: [python3, -c]
  args:
    - |
      import json, os, statistics

      numbers = json.load(open(os.environ["TREADLE_CONTEXT_FILE"]))["params"]["numbers"]
      summary = {"count": len(numbers), "mean": statistics.mean(numbers), "max": max(numbers)}
      json.dump({"result": summary}, open(os.environ["TREADLE_RESULT_FILE"], "w"))
  paramsSchema:
    type: object
    required: [numbers]
    properties:
      numbers: {type: array, minItems: 1, items: {type: number}}
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: summarise-orders}
spec:
  taskType: summarise
  params: {numbers: [12, 7, 23]}
  scopes: [shop]
  objectRef: {kind: Report, name: orders}
