# Scrapes one yamafs through its gateway. Files are looked for beside this one.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - prometheus-alerts.yml

scrape_configs:
  - job_name: yamafs # The alerts and the Grafana dashboard go by this name.
    authorization:
      credentials_file: yamafs.token # yamafs token create prometheus --role reader
    static_configs:
      - targets: ["127.0.0.1:9870"]
    # A gateway that is not on loopback serves HTTPS:
    # scheme: https
    # tls_config:
    #   ca_file: gateway.pem
