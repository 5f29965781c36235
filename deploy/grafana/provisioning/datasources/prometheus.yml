apiVersion: 1

datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    # Grafana takes this from its environment.
    url: $PROMETHEUS_URL
    isDefault: true
    editable: false
