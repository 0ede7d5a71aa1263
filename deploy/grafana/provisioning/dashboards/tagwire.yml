apiVersion: 1

providers:
  - name: tagwire
    folder: tagwire
    type: file
    options:
      path: /var/lib/grafana/dashboards/tagwire
