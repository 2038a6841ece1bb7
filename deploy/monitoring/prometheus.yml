# Scrapes deploy/examples/one-server.yaml. List the `metrics` address of each of your processes.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: trunkline
    static_configs:
      - targets: ["127.0.0.1:9400"]
        labels: {instance: root-1}
      - targets: ["127.0.0.1:9401"]
        labels: {instance: site-1}
      - targets: ["127.0.0.1:9402"]
        labels: {instance: site-2}
