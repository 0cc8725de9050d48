# The gauges describe the last whole window, so each alert lasts for as long as a window does.
groups:
  - name: schatten
    rules:
      - alert: SchattenUnusualWindow
        expr: schatten_window_score and schatten_window_unusual == 1
        labels:
          severity: warning
        annotations:
          summary: 'The last window of {{ $labels.matrix }} stands out, with a score of {{ $value | printf "%.1f" }}'

      # A matrix that has had nothing for a day is taken to be retired.
      - alert: SchattenSilence
        expr: schatten_window_updates == 0 and max_over_time(schatten_window_updates[1d]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.matrix }} had no updates in its last window"

      # The matrix is set aside, or its figures take too long. The rules above cannot fire for it meanwhile.
      - alert: SchattenBlind
        expr: schatten_window_unknown == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The last window of {{ $labels.matrix }} cannot be read"

      # Without this, a service that is down would silence all the others.
      - alert: SchattenNotScraped
        expr: up{job="schatten-windows"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The windows at {{ $labels.instance }} cannot be read"
