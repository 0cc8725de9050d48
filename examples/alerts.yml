groups:
  - name: schatten
    rules:
      # One alert for each incident. Its sentence and its culprit may change as it goes on, so they are annotations
      # and no labels. It outlasts a restart of the service by `keep_firing_for`, which needs Prometheus 2.42.
      # The link uses the address that Prometheus scrapes. Put your own there if people reach the service by another.
      - alert: SchattenIncident
        expr: max by (instance, matrix, incident) (schatten_finding)
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ range printf "topk(1, schatten_finding{incident=%q})" $labels.incident | query }}{{ .Labels.summary }}{{ end }}
          dashboard: "http://{{ $labels.instance }}/#{{ $labels.matrix }}?incident={{ $labels.incident }}"

      # This fires for as long as a matrix with windows is silent. Delete a matrix that is retired.
      # Allow more than 15 minutes for a feed that comes in longer intervals.
      - alert: SchattenSilence
        expr: time() - schatten_last_update_timestamp_seconds > 15 * 60 and schatten_window_unknown
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.matrix }} has had no update for {{ $value | humanizeDuration }}"
          dashboard: "http://{{ $labels.instance }}/#{{ $labels.matrix }}?at=newest"

      # The matrix is quarantined, or its windows take too long to score. It has no new findings meanwhile.
      - alert: SchattenBlind
        expr: schatten_window_unknown == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The last window of {{ $labels.matrix }} cannot be read"

      # `schatten sources MATRIX` gives the cause. The matrix has no `drop` findings while its source is behind.
      - alert: SchattenSourceError
        expr: schatten_source_stopped == 1
        for: 2m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The source {{ $labels.source }} of {{ $labels.matrix }} has an error"

      # Set this to the messages that your topic receives, or the bytes that your log does, during the longest acceptable delay.
      - alert: SchattenSourceBehind
        expr: schatten_source_lag > 1e6
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The source {{ $labels.source }} of {{ $labels.matrix }} is behind by {{ $value | humanize }}"

      # This suits `schatten backup --every 5s`; allow more for a nightly one. The gauge is 0 until the first backup:
      # leave out the second condition to be alerted about a service that has never had one.
      - alert: SchattenBackupOld
        expr: time() - schatten_last_backup_timestamp_seconds > 5 * 60 and schatten_last_backup_timestamp_seconds > 0
        labels:
          severity: warning
        annotations:
          summary: "The last backup of {{ $labels.instance }} is {{ $value | humanizeDuration }} old"

      # Without this, a service that is down would silence all the other alerts.
      - alert: SchattenNotScraped
        expr: up{job="schatten-windows"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The windows at {{ $labels.instance }} cannot be read"
