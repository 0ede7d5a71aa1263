# Scrapes tagwire. Merge it into your own prometheus.yml; the alert rules expect the job to be called tagwire.

rule_files:
  - tagwire.rules.yml

scrape_configs:
  - job_name: tagwire
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:8470"] # one for each gateway
    # For a gateway with tokens, and HTTPS:
    # authorization: { credentials_file: /etc/prometheus/tagwire.token }
    # scheme: https
    # tls_config: { ca_file: /etc/prometheus/plant-ca.pem }
