# Scrapes one exporter and one daemon on this machine. See docs/exporter.md.
global:
  scrape_interval: 1m
  evaluation_interval: 1m

rule_files:
  - alerts.yml

scrape_configs:
  # A trace to each target, from the exporter's machine. Repeat the job for
  # each machine to trace from, with a name that starts with whichhop-probe.
  - job_name: whichhop-probe
    metrics_path: /probe
    scrape_timeout: 20s
    static_configs:
      - targets: ["10.2.0.2", "fd00:2::2"] # yours, within the exporter's --allow
    relabel_configs:
      - source_labels: [__address__]
        target_label: __param_target
      - source_labels: [__param_target]
        target_label: instance
      - target_label: __address__
        replacement: 127.0.0.1:9838 # the exporter

  # A search of every link to each target, with thousands of probes each time.
  - job_name: whichhop-locate
    metrics_path: /probe
    params: {mode: [locate]}
    scrape_interval: 2m
    scrape_timeout: 30s
    static_configs:
      - targets: ["10.2.0.2"]
    relabel_configs:
      - source_labels: [__address__]
        target_label: __param_target
      - source_labels: [__param_target]
        target_label: instance
      - target_label: __address__
        replacement: 127.0.0.1:9838

  - job_name: whichhop-exporter
    static_configs:
      - targets: ["127.0.0.1:9838"]

  # Each router's [metrics] listen address.
  - job_name: whichhop-daemon
    static_configs:
      - targets: ["127.0.0.1:9837"]
