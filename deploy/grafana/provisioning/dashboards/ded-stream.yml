apiVersion: 1
providers:
  - name: ded-stream
    type: file
    options:
      path: /etc/grafana/dashboards
