"""Tests that the Tasks which `treadle import` creates from real Jobs and CronJobs do the same work."""

import sys

from tests.cluster.harness.cluster import run

SOURCES = """
apiVersion: v1
kind: ConfigMap
metadata: {name: words}
data: {greeting: hello}
---
apiVersion: batch/v1
kind: Job
metadata: {name: greet}
spec:
  suspend: true
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      volumes: [{name: words, configMap: {name: words}}]
      containers:
        - name: main
          image: busybox:1.35
          command: [sh, -c]
          args: ['echo `cat greeting` $(WHO) $CPUS `ls /var/run/secrets/kubernetes.io/*/token | wc -l`']
          workingDir: /words
          volumeMounts: [{name: words, mountPath: /words}]
          resources: {requests: {cpu: 7m}}
          env:
            - {name: WHO, value: "n"}
            - name: CPUS
              valueFrom: {resourceFieldRef: {containerName: main, resource: requests.cpu, divisor: 1m}}
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: leap-day}
spec:
  schedule: 30 9 29 2 *
  timeZone: Asia/Tokyo
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: OnFailure
          containers: [{name: main, image: "busybox:1.35"}]
"""


def test_an_imported_job_runs_and_an_imported_cron_job_is_scheduled(namespace):
    namespace.kubectl("apply", "-f", "-", stdin=SOURCES)
    exported = namespace.kubectl("get", "job/greet", "cronjob/leap-day", "-o", "yaml").stdout
    # --strict checks that no default which the API server adds is reported as dropped.
    made = run(sys.executable, "-m", "treadle", "import", "--strict", "-", stdin=exported)
    namespace.kubectl("apply", "-f", "-", stdin=made.stdout)

    assert namespace.wait_for_status("leap-day", phase="Scheduled")["runAt"].endswith("-02-29T00:30:00Z")
    namespace.wait_for_status("greet", phase="Suspended")
    namespace.edit_task("greet", suspend=False)
    namespace.wait_for_success("greet")
    assert namespace.kubectl("logs", "-l", "treadle.dev/task=greet").stdout == "hello n 7 1\n"
