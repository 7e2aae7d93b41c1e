global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and Grafana's dashboard rely on this job's name.
  - job_name: ded-stream
    static_configs:
      # For `ded-stream serve` on Prometheus's own machine, list 127.0.0.1:8000 alone.
      - targets: ["ingest:8001", "worker:8000"]
