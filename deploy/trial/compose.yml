# A gateway, an emulated WAN and an hour of traffic, with the dashboard at http://127.0.0.1:3000:
#
#   docker compose -f deploy/trial/compose.yml up
#
# It touches none of this machine's own interfaces.

services:
  demo:
    image: ${GATEWAY_IMAGE:-longhaul}
    build: ../..
    command: [demo, --serve, "0.0.0.0:9464", --duration, 1h, --rate, 50Mbit]
    # The demo builds network namespaces. A real gateway needs neither root nor SYS_ADMIN.
    user: "0:0"
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, SYS_ADMIN]
    security_opt: ["no-new-privileges:true"]
    devices: [/dev/net/tun]
    read_only: true
    # As process 1 the demo would not be ended by SIGTERM.
    init: true
    networks: [metrics]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
    cap_drop: [ALL]
    networks: [metrics]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      # Whoever reaches the port may look, and nobody can log in.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/longhaul.json
      PROMETHEUS_URL: http://prometheus:9090
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards:ro
    cap_drop: [ALL]
    ports: ["127.0.0.1:3000:3000"]
    networks: [metrics, browser]

networks:
  metrics:
    internal: true
  # A port cannot be published from an internal network.
  browser:
