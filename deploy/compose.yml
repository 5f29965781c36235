# The gateway on one of this machine's interfaces, with Prometheus and Grafana:
#
#   LONGHAUL_INTERFACE=wan0 GRAFANA_PASSWORD=... docker compose -f deploy/compose.yml up -d
#
# Reload with `exec gateway longhaul reload`. After `kill --signal HUP`, Docker no longer restarts it.
#
# All three share the machine's network, and listen on its loopback address only.

services:
  gateway:
    image: longhaul
    build: ..
    command: [run, --config, "/etc/longhaul/${GATEWAY_CONFIG:-minimal.toml}"]
    environment:
      LONGHAUL_INTERFACE: ${LONGHAUL_INTERFACE:?name the interface that faces the WAN}
      LONGHAUL_ADMIN_LISTEN: 127.0.0.1:9464
      LONGHAUL_STATE_DIRECTORY: /run/shm/longhaul
    volumes:
      # The directory, since an editor replaces a file and a mount would keep the old one.
      - ../config:/etc/longhaul:ro
      # For the state. A tmpfs of Docker's own would go when the container stops.
      - /dev/shm:/run/shm
    network_mode: host
    devices: [/dev/net/tun]
    read_only: true
    # No no-new-privileges here: it would keep the program from gaining this capability.
    cap_drop: [ALL]
    cap_add: [NET_ADMIN]
    # Longer than shutdown.deadline.
    stop_grace_period: 15s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    network_mode: host
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana's admin}
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/longhaul.json
      PROMETHEUS_URL: http://127.0.0.1:9090
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/var/lib/grafana/dashboards:ro
    network_mode: host
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  prometheus:
  grafana:
