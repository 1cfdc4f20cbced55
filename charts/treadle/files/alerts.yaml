# A plain Prometheus rule file, for replicas that are scraped as the job "treadle".
# The chart's PrometheusRule has the same rules, with the job name of the release.
groups:
  - name: treadle
    rules:
      - alert: TreadleDown
        expr: absent(treadle_replica_serving{job="treadle"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Treadle replica is serving, so no Task can start.
          description: Every replica is down, not ready, cordoned or not being scraped. Check the operator's pods, and run `treadle replicas`.

      - alert: TreadleApiErrors
        # A 400, 403 or 422 concerns a single Task and appears in that Task's status, so it is not counted.
        expr: |
          sum by (instance) (rate(treadle_api_errors_total{job="treadle", code=~"none|401|429|5.."}[5m]))
            / sum by (instance) (rate(treadle_api_requests_total{job="treadle"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the API requests from replica {{ $labels.instance }} are failing."
          description: The API server is unreachable, overloaded or throttling Treadle. Check the replica's log for the errors.

      - alert: TreadleTasksOverdue
        expr: sum by (namespace, queue, type) (treadle_overdue_tasks{job="treadle"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Tasks of type {{ $labels.namespace }}/{{ $labels.type }} have been overdue for 15 minutes."
          description: "Run `treadle health -n {{ $labels.namespace }}` to see which limit is delaying them."

      - alert: TreadleHighDrift
        expr: |
          histogram_quantile(0.9,
            sum by (namespace, queue, le) (rate(treadle_drift_seconds_bucket{job="treadle"}[10m]))) > 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "At least 10% of the work in queue {{ $labels.namespace }}/{{ $labels.queue }} starts more than a minute late."
          description: Raise the queue's capacity or the limits of its TaskTypes, or add jitter to spread out their schedules.

      - alert: TreadleQueueSaturated
        expr: |
          sum by (namespace, queue) (treadle_queue_load{job="treadle"})
            / sum by (namespace, queue) (treadle_queue_capacity{job="treadle"}) >= 0.9
          and sum by (namespace, queue) (treadle_backlog_tasks{job="treadle"}) > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Queue {{ $labels.namespace }}/{{ $labels.queue }} has been full for 30 minutes, with Tasks waiting."
          description: If this is not a temporary burst, raise the queue's capacity in the Helm value queues.capacity.

      - alert: TreadleRunsFailing
        expr: |
          sum by (namespace, type) (increase(treadle_runs_total{job="treadle", outcome="Failed"}[1h]))
            / (sum by (namespace, type) (increase(treadle_runs_total{job="treadle", outcome!="Cancelled"}[1h])) >= 5)
            > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the runs of {{ $labels.namespace }}/{{ or $labels.type \"workflows\" }} failed in the last hour."
          description: "Run `treadle describe` on a failed Task to see the errors of its runs."

      - alert: TreadleTypeNotReady
        expr: max by (namespace, type) (treadle_type_ready{job="treadle"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "TaskType {{ $labels.namespace }}/{{ $labels.type }} is invalid, or its workers cannot start."
          description: "Run `kubectl describe ttype -n {{ $labels.namespace }} {{ $labels.type }}` to see the cause."

      - alert: TreadleClaimConflicts
        expr: sum by (namespace, type) (rate(treadle_claim_conflicts_total{job="treadle"}[10m])) > 0.5
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Claims of Tasks of type {{ $labels.namespace }}/{{ $labels.type }} keep conflicting with other writes."
          description: Look for a controller that edits these Tasks, or a second installation that serves the namespace.
