apiVersion: 1
providers:
  - name: halfwidth
    folder: halfwidth
    type: file
    options: {path: /etc/grafana/dashboards}
