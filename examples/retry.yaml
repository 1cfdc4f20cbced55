# A Task that reports an error on its first attempt and succeeds on its second.
apiVersion: treadle.dev/v1alpha1
kind: TaskType
metadata: {name: flaky}
spec:
  image: busybox:1.35
  command: [sh, -c]
  args:
    - |
      if grep -q '"attempt":1,' "$TREADLE_CONTEXT_FILE"; then
        echo '{"error": {"message": "The upstream is busy."}}' >"$TREADLE_RESULT_FILE"
        exit 1
      fi
      echo '{"result": "delivered"}' >"$TREADLE_RESULT_FILE"
  maxAttempts: 3
  backoff: {initial: 1s}
  timeout: 30s
---
apiVersion: treadle.dev/v1alpha1
kind: Task
metadata: {name: deliver}
spec:
  taskType: flaky
