# Scrapes the admin address of every node of one farm. /metrics needs no token.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: tlsfarm
    # For nodes with admin.cert. The last two files are for those with admin.client_ca.
    # scheme: https
    # tls_config: {ca_file: ca.pem, cert_file: prometheus.pem, key_file: prometheus.key}
    static_configs:
      - targets: [192.0.2.1:9400, 192.0.2.2:9400, 192.0.2.11:9400, 192.0.2.12:9400]
