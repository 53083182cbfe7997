# Prometheus alert rules for Millrace. running/on-call.md says what to do about each.
#
# Scrape /metrics from a process that is not a worker, so that the figures keep coming with every worker down. Every
# process gives the same figures, so the rules take their maximum. Give each installation a job of its own.
groups:
  - name: millrace
    rules:
      - alert: MillraceNoWorkers
        expr: max by (job) (millrace_workers) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: No worker is up, so no step runs and no timer fires.

      - alert: MillraceStepsStalled
        expr: max by (job, queue) (millrace_queue_runnable_age_seconds) > 300
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Steps in the queue {{ $labels.queue }} wait, and no limit or pause holds them.

      - alert: MillraceTimersOverdue
        expr: max by (job) (millrace_overdue_seconds) > 120
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: Timers, ticks or starts are overdue.

      # At least 10 failures in 15 minutes, and over three times the usual for the day before. A day has 96 such spans.
      - alert: MillraceFailuresRising
        expr: |
          max by (job, workflow) (increase(millrace_runs_failed_total[15m])) >= 10
          unless
          max by (job, workflow) (increase(millrace_runs_failed_total[15m]))
            <= 3 * max by (job, workflow) (increase(millrace_runs_failed_total[1d] offset 15m)) / 96
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: More runs of {{ or $labels.workflow "tenants' own workflows" }} fail than usual.

      - alert: MillraceRunsPausedByFault
        expr: max by (job) (millrace_runs_paused_by_fault) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: A fault in a function's code has paused runs, and they stay paused until they are resumed.

      # Without the figures, none of the rules above can fire.
      - alert: MillraceMetricsMissing
        expr: absent(millrace_workers)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus gets no figures from Millrace. The process that it scrapes, or PostgreSQL, is down.
