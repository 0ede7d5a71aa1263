apiVersion: 1

datasources:
  # For the plant and gateway dashboards. Leave it out if Grafana already knows your Prometheus.
  - name: tagwire Prometheus
    uid: tagwire-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090

  # For the history dashboard: one for each gateway. It needs the Infinity plugin.
  - name: tagwire
    uid: tagwire
    type: yesoreyeram-infinity-datasource
    url: http://127.0.0.1:8470
    jsonData:
      allowedHosts: ["http://127.0.0.1:8470"]
    # For a gateway with tokens, with the secret of a read token in Grafana's environment:
    #   auth_method: bearerToken
    # secureJsonData:
    #   bearerToken: $TAGWIRE_TOKEN
