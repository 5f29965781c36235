global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts select this job by its name.
  - job_name: longhaul
    static_configs:
      - targets: ["demo:9464"]
