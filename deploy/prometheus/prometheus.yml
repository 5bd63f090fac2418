global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: halfwidth  # the rules and the operator's dashboard name this job
    static_configs:
      - targets: ["worker:9464"]
