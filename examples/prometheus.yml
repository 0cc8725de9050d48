# Scrapes a local service, and evaluates the alerts: prometheus --config.file=examples/prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: schatten-windows
    metrics_path: /v1/metrics
    # With tokens, this file holds SCHATTEN_READ_TOKEN:
    # authorization:
    #   credentials_file: /etc/prometheus/schatten-token
    static_configs:
      - targets: ["127.0.0.1:8000"]

  - job_name: schatten
    static_configs:
      - targets: ["127.0.0.1:8000"]
