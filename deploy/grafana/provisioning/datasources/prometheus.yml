apiVersion: 1

datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    # Grafana takes this from its environment.
    url: $PROMETHEUS_URL
    jsonData:
      # Prometheus's scrape interval, from which Grafana works out the span of each rate.
      timeInterval: 15s
    isDefault: true
    editable: false
