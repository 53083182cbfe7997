# Cases for `promtool test rules`. `axN` is N + 1 samples of a, and `a+bxN` rises by b with each.
rule_files:
  - ../../docs/alerts.yml
evaluation_interval: 1m

tests:
  - name: every worker is down, as two scraped processes tell
    interval: 1m
    input_series:
      - { series: 'millrace_workers{job="app", instance="a"}', values: 2 0 2x3 0x20 }
      - { series: 'millrace_workers{job="app", instance="b"}', values: 2 0 2x3 0x20 }
      - { series: 'millrace_overdue_seconds{job="app", instance="a"}', values: 0x5 0+60x20 }
      - { series: 'millrace_queue_runnable_age_seconds{job="app", queue="mail"}', values: 0x5 0+60x20 }
    alert_rule_test:
      - { eval_time: 4m, alertname: MillraceNoWorkers }
      - { eval_time: 20m, alertname: MillraceMetricsMissing }
      - eval_time: 9m
        alertname: MillraceNoWorkers
        exp_alerts:
          - exp_labels: { job: app, severity: critical }
            exp_annotations: { summary: "No worker is up, so no step runs and no timer fires." }
      - eval_time: 13m
        alertname: MillraceTimersOverdue
        exp_alerts:
          - exp_labels: { job: app, severity: critical }
            exp_annotations: { summary: "Timers, ticks or starts are overdue." }
      - eval_time: 18m
        alertname: MillraceStepsStalled
        exp_alerts:
          - exp_labels: { job: app, queue: mail, severity: critical }
            exp_annotations: { summary: "Steps in the queue mail wait, and no limit or pause holds them." }

  - name: steps wait for a quota, and one is seen just as its turn comes
    interval: 1m
    input_series:
      - { series: 'millrace_queue_age_seconds{job="app", queue="mail"}', values: 0+60x30 }
      - { series: 'millrace_queue_runnable_age_seconds{job="app", queue="mail"}', values: 0x19 1200 0x9 }
    alert_rule_test:
      - { eval_time: 20m, alertname: MillraceStepsStalled }
      - { eval_time: 30m, alertname: MillraceStepsStalled }

  - name: a release pauses runs, and they are resumed ten minutes later
    interval: 1m
    input_series:
      - { series: 'millrace_runs_paused_by_fault{job="app", instance="a"}', values: 0x4 3x9 0x5 }
      - { series: 'millrace_runs_paused_by_fault{job="app", instance="b"}', values: 0x4 3x9 0x5 }
    alert_rule_test:
      - { eval_time: 6m, alertname: MillraceRunsPausedByFault }
      - eval_time: 8m
        alertname: MillraceRunsPausedByFault
        exp_alerts:
          - exp_labels: { job: app, severity: warning }
            exp_annotations:
              summary: A fault in a function's code has paused runs, and they stay paused until they are resumed.
      - { eval_time: 16m, alertname: MillraceRunsPausedByFault }

  - name: failures rise in two workflows, and stay as usual in two others
    interval: 5m
    input_series:
      - { series: 'millrace_runs_failed_total{job="app", workflow="dunning"}', values: 0+1x288 318+30x6 }
      - { series: 'millrace_runs_failed_total{job="app"}', values: 0x288 30+30x6 }
      - { series: 'millrace_runs_failed_total{job="app", workflow="noisy"}', values: 0+30x295 }
      - { series: 'millrace_runs_failed_total{job="app", workflow="rare"}', values: 0x289 2x5 }
    alert_rule_test:
      - { eval_time: 24h, alertname: MillraceFailuresRising }
      - eval_time: 24h15m
        alertname: MillraceFailuresRising
        exp_alerts:
          - exp_labels: { job: app, workflow: dunning, severity: warning }
            exp_annotations: { summary: More runs of dunning fail than usual. }
          - exp_labels: { job: app, severity: warning }
            exp_annotations: { summary: More runs of tenants' own workflows fail than usual. }

  - name: a workflow with no history fails, and then the figures stop
    interval: 1m
    input_series:
      - { series: 'millrace_runs_failed_total{job="app", workflow="new"}', values: 0+5x10 }
      - { series: 'millrace_workers{job="app"}', values: 2x10 stale }
    alert_rule_test:
      - eval_time: 8m
        alertname: MillraceFailuresRising
        exp_alerts:
          - exp_labels: { job: app, workflow: new, severity: warning }
            exp_annotations: { summary: More runs of new fail than usual. }
      - eval_time: 17m
        alertname: MillraceMetricsMissing
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Prometheus gets no figures from Millrace. The process that it scrapes, or PostgreSQL, is down.
