apiVersion: 1

providers:
  - name: Longhaul
    type: file
    allowUiUpdates: false
    options:
      path: /var/lib/grafana/dashboards
