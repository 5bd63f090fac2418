# A series moves between workers with its partition, so every rule but WorkerDown drops `instance`.
groups:
  - name: halfwidth-experiments
    rules:
      - alert: HalfwidthExperimentStopped
        # The range bridges a restart, which would otherwise end the alert and raise it again.
        expr: time() - max by (experiment, reason) (max_over_time(halfwidth_experiment_stop_timestamp_seconds[1h])) < 3600
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.experiment }} has stopped: {{ $labels.reason }}."
          action: Read the result with halfwidth status, and end the experiment in your flag service.

      - alert: HalfwidthExperimentStalled
        # Nothing is counted until the first window is due, so until then enrolment is the sign of life.
        expr: |
          max by (experiment) (halfwidth_experiment_running) == 1
          and (
            time() - max by (experiment) (halfwidth_experiment_last_counted_timestamp_seconds) > 3600
            or (
              sum by (experiment) (halfwidth_experiment_enrolled_units)
                == sum by (experiment) (halfwidth_experiment_enrolled_units offset 1h)
              unless max by (experiment) (halfwidth_experiment_last_counted_timestamp_seconds)
            )
            or (
              time() - max by (experiment) (halfwidth_experiment_first_due_timestamp_seconds) > 3600
              and sum by (experiment) (halfwidth_experiment_counted_units) == 0
            )
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} has counted no unit for an hour."
          action: Check that its events still come, with the names in its definition.

      - alert: HalfwidthSampleRatioMismatch
        # The worker's own check is valid at any time, so there is nothing to wait for.
        expr: max by (experiment) (halfwidth_experiment_warning{kind="sample_ratio_mismatch"}) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} is not enrolling units in its planned shares."
          action: Find where assignments are lost or skewed, and do not trust the result until you know.

      - alert: HalfwidthExperimentMiswired
        # The worker has already waited for each of these to be confirmed.
        expr: |
          max by (experiment, kind) (halfwidth_experiment_warning{
            kind=~"no_outcomes|no_assignments|unmatched_outcomes|mixed_ids|outcomes_outside_window|unknown_variants|rejected_events|conflicting_repeats|zero_values|no_values"
          } or halfwidth_experiment_warning{
            kind=~"outcomes_silent|unexpected_mean|imbalance_before_start|future_assignments|negative_values|shared_event_id|duplicate_outcomes"
          }) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} is not getting its events as defined: {{ $labels.kind }}."
          action: Read the cause and its remedy with halfwidth status.

  - name: halfwidth-workers
    rules:
      - alert: HalfwidthLagHigh
        expr: sum by (stage) (halfwidth_lag_records) > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.stage }} stage is {{ $value | humanize }} records behind."
          action: Add a worker if their CPUs are full, and look at the broker if commits are slow.

      - alert: HalfwidthReadingClockBehind
        expr: time() - min(halfwidth_reading_clock_timestamp_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The watermark is {{ $value | humanizeDuration }} behind, so windows close late."
          action: Look for a lagging partition, or an input transaction that was left open.

      - alert: HalfwidthTaskStuck
        expr: max by (topic) (halfwidth_task_wait_seconds) > 300
        labels: {severity: warning}
        annotations:
          summary: "A task of {{ $labels.topic }} has made no progress for {{ $value | humanizeDuration }}."
          action: Ask its worker for /readyz, which says what it waits for.

      - alert: HalfwidthThrottled
        expr: max(rate(halfwidth_throttled_seconds_total[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Kafka holds a worker back {{ $value | humanizePercentage }} of the time."
          action: Raise the quota of its user.

      - alert: HalfwidthRejectsHigh
        expr: |
          sum(rate(halfwidth_rejected_events_total[10m]))
            / (sum(rate(halfwidth_rejected_events_total[10m])) + sum(rate(halfwidth_events_total[10m]))) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of events are rejected."
          action: Read the reasons in the rejected topic, and mend the producer or the mapping.

      - alert: HalfwidthWorkerDown
        expr: up{job="halfwidth"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The worker {{ $labels.instance }} does not answer."
          action: Read the last line of its log, and start it again.

      - alert: HalfwidthNoWorkerReady
        # Under service discovery a lost worker has no `up` series at all.
        expr: absent(halfwidth_task_ready == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker is processing events.
          action: Start a worker, or ask one that runs for /readyz, which says what it waits for.
