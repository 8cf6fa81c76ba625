# For a Prometheus on the same host. To scrape from elsewhere, give the daemon
# --web.listen-address and a --web.config.file with TLS and a password.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: corral
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9742"]
