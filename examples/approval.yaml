# A Task with three stages: it requests an approval, waits for the answer, and pays if the answer is yes.
# To approve it, run:
#
#   kubectl annotate ttask expense message.treadle.dev/decision='{"approved": true}'
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: say}
spec:
  image: busybox:1.35
  command:
    - sh
    - -c
    - |
      echo "$TREADLE_PARAM_TEXT"
      echo '{"result": "said"}' >"$TREADLE_RESULT_FILE"
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: expense}
spec:
  params: {what: a monitor, euros: 240}
  timeout: 14d
  stages:
    - name: request
      taskType: say
      paramsFrom:
        text: '"Please approve " + string(params.euros) + " euros for " + params.what'
    - name: decision
      waitForMessage: {timeout: 7d}
    - name: pay
      when: stages.decision.approved
      taskType: say
      paramsFrom:
        text: '"Paying for " + params.what'
