# `make check` runs these tests with promtool. Each has series that must fire its alert, and series that must not.
rule_files: [../charts/treadle/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: one serving replica is enough, unless it belongs to another installation
    interval: 1m
    input_series:
      - {series: 'treadle_replica_serving{job="treadle", instance="a"}', values: 0x40}
      - {series: 'treadle_replica_serving{job="treadle", instance="b"}', values: 1x10 0x10 stale}
      - {series: 'treadle_replica_serving{job="other", instance="c"}', values: 1x40}
    alert_rule_test:
      - {alertname: TreadleDown, eval_time: 10m}
      - {alertname: TreadleDown, eval_time: 14m}
      - &down
        alertname: TreadleDown
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No Treadle replica is serving, so no Task can start.
              description: Every replica is down, not ready, cordoned or not being scraped. Check the operator's pods, and run `treadle replicas`.
      - {<<: *down, eval_time: 60m}

  - name: API errors count unless they are rare or concern a single Task
    interval: 1m
    input_series:
      - {series: 'treadle_api_requests_total{job="treadle", instance="throttled"}', values: 0+100x20}
      - {series: 'treadle_api_errors_total{job="treadle", instance="throttled", code="429"}', values: 0+20x20}
      - {series: 'treadle_api_requests_total{job="treadle", instance="rare"}', values: 0+100x20}
      - {series: 'treadle_api_errors_total{job="treadle", instance="rare", code="500"}', values: 0+1x20}
      - {series: 'treadle_api_requests_total{job="treadle", instance="quota"}', values: 0+100x20}
      - {series: 'treadle_api_errors_total{job="treadle", instance="quota", code="403"}', values: 0+50x20}
    alert_rule_test:
      - {alertname: TreadleApiErrors, eval_time: 5m}
      - alertname: TreadleApiErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: throttled}
            exp_annotations:
              summary: 20% of the API requests from replica throttled are failing.
              description: The API server is unreachable, overloaded or throttling Treadle. Check the replica's log for the errors.

  - name: overdue Tasks fire the alert even if their queue changes owner, but a short burst does not
    interval: 1m
    input_series:
      - {series: 'treadle_overdue_tasks{job="treadle", instance="a", namespace="shop", queue="q", type="mail"}', values: 3x8 stale}
      - {series: 'treadle_overdue_tasks{job="treadle", instance="b", namespace="shop", queue="q", type="mail"}', values: _x9 3x11}
      - {series: 'treadle_overdue_tasks{job="treadle", instance="a", namespace="shop", queue="r", type="burst"}', values: 900x10 0x9}
    alert_rule_test:
      - {alertname: TreadleTasksOverdue, eval_time: 10m}
      - alertname: TreadleTasksOverdue
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, queue: q, type: mail}
            exp_annotations:
              summary: Tasks of type shop/mail have been overdue for 15 minutes.
              description: "Run `treadle health -n shop` to see which limit is delaying them."

  - name: drift is high when 20% of the work starts late, but not when 5% does
    interval: 1m
    input_series:
      - {series: 'treadle_drift_seconds_bucket{job="treadle", namespace="shop", queue="late", le="60.0"}', values: 0+80x30}
      - {series: 'treadle_drift_seconds_bucket{job="treadle", namespace="shop", queue="late", le="300.0"}', values: 0+100x30}
      - {series: 'treadle_drift_seconds_bucket{job="treadle", namespace="shop", queue="late", le="+Inf"}', values: 0+100x30}
      - {series: 'treadle_drift_seconds_bucket{job="treadle", namespace="shop", queue="prompt", le="60.0"}', values: 0+95x30}
      - {series: 'treadle_drift_seconds_bucket{job="treadle", namespace="shop", queue="prompt", le="300.0"}', values: 0+100x30}
      - {series: 'treadle_drift_seconds_bucket{job="treadle", namespace="shop", queue="prompt", le="+Inf"}', values: 0+100x30}
    alert_rule_test:
      - alertname: TreadleHighDrift
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, queue: late}
            exp_annotations:
              summary: At least 10% of the work in queue shop/late starts more than a minute late.
              description: Raise the queue's capacity or the limits of its TaskTypes, or add jitter to spread out their schedules.

  - name: a queue is saturated only if it is full and Tasks wait
    interval: 1m
    input_series:
      - {series: 'treadle_queue_capacity{job="treadle", namespace="shop", queue="full"}', values: 80x40}
      - {series: 'treadle_queue_load{job="treadle", namespace="shop", queue="full"}', values: 78x40}
      - {series: 'treadle_backlog_tasks{job="treadle", namespace="shop", queue="full", type="mail"}', values: 5x40}
      - {series: 'treadle_queue_capacity{job="treadle", namespace="shop", queue="no-backlog"}', values: 80x40}
      - {series: 'treadle_queue_load{job="treadle", namespace="shop", queue="no-backlog"}', values: 80x40}
      - {series: 'treadle_queue_capacity{job="treadle", namespace="shop", queue="rate-limited"}', values: 80x40}
      - {series: 'treadle_queue_load{job="treadle", namespace="shop", queue="rate-limited"}', values: 2x40}
      - {series: 'treadle_backlog_tasks{job="treadle", namespace="shop", queue="rate-limited", type="sms"}', values: 5x40}
    alert_rule_test:
      - {alertname: TreadleQueueSaturated, eval_time: 20m}
      - alertname: TreadleQueueSaturated
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: info, namespace: shop, queue: full}
            exp_annotations:
              summary: Queue shop/full has been full for 30 minutes, with Tasks waiting.
              description: If this is not a temporary burst, raise the queue's capacity in the Helm value queues.capacity.

  - name: failures fire the alert only if both their share and the number of runs are high
    interval: 1m
    input_series:
      - {series: 'treadle_runs_total{job="treadle", namespace="shop", type="bad", outcome="Failed"}', values: 0+1x30}
      - {series: 'treadle_runs_total{job="treadle", namespace="shop", type="bad", outcome="Succeeded"}', values: 0+3x30}
      - {series: 'treadle_runs_total{job="treadle", namespace="shop", type="bad", outcome="Cancelled"}', values: 0+99x30}
      - {series: 'treadle_runs_total{job="treadle", namespace="shop", outcome="Failed"}', values: 0+1x30}
      - {series: 'treadle_runs_total{job="treadle", namespace="shop", type="good", outcome="Failed"}', values: 0+1x30}
      - {series: 'treadle_runs_total{job="treadle", namespace="shop", type="good", outcome="Succeeded"}', values: 0+50x30}
      - {series: 'treadle_runs_total{job="treadle", namespace="shop", type="once", outcome="Failed"}', values: 0x5 1x24}
    alert_rule_test:
      - alertname: TreadleRunsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, type: bad}
            exp_annotations:
              summary: 25% of the runs of shop/bad failed in the last hour.
              description: "Run `treadle describe` on a failed Task to see the errors of its runs."
          - exp_labels: {severity: warning, namespace: shop}
            exp_annotations:
              summary: 100% of the runs of shop/workflows failed in the last hour.
              description: "Run `treadle describe` on a failed Task to see the errors of its runs."

  - name: a TaskType that stays broken fires the alert, but one that is fixed does not
    interval: 1m
    input_series:
      - {series: 'treadle_type_ready{job="treadle", namespace="shop", type="broken"}', values: 0x20}
      - {series: 'treadle_type_ready{job="treadle", namespace="shop", type="fixed"}', values: 0x5 1x14}
    alert_rule_test:
      - alertname: TreadleTypeNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, type: broken}
            exp_annotations:
              summary: TaskType shop/broken is invalid, or its workers cannot start.
              description: "Run `kubectl describe ttype -n shop broken` to see the cause."

  - name: frequent claim conflicts fire the alert, but occasional ones do not
    interval: 1m
    input_series:
      - {series: 'treadle_claim_conflicts_total{job="treadle", namespace="shop", type="contended"}', values: 0+60x30}
      - {series: 'treadle_claim_conflicts_total{job="treadle", namespace="shop", type="calm"}', values: 0+2x30}
    alert_rule_test:
      - alertname: TreadleClaimConflicts
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, namespace: shop, type: contended}
            exp_annotations:
              summary: Claims of Tasks of type shop/contended keep conflicting with other writes.
              description: Look for a controller that edits these Tasks, or a second installation that serves the namespace.
