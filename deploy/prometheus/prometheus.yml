global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboard look for this job name.
  - job_name: penstock
    static_configs:
      # Each agent's metrics.reporter.prom.port.
      - targets: ["127.0.0.1:9249"]
