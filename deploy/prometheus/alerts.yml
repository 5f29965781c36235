# Scrape the gateways under the job name `longhaul`. The cases are in alerts.test.yml.
groups:
  - name: longhaul
    rules:
      - alert: LonghaulDown
        expr: up{job="longhaul"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The gateway does not answer scrapes. Check its process and its log.

      - alert: LonghaulNotCapturing
        expr: longhaul_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Traffic is not being accelerated. /readyz says why.

      - alert: LonghaulStalled
        expr: increase(longhaul_port_capture_lapses_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The gateway stalled until traffic went around it. Look for CPU starvation or swapping.

      - alert: LonghaulLagging
        expr: histogram_quantile(0.99, rate(longhaul_loop_lag_seconds_bucket[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The packet loop runs over 10 ms late. Give it more CPU.

      - alert: LonghaulDroppingFrames
        expr: |
          sum without (leg, reason) (rate(longhaul_port_dropped_frames_total[5m]))
            > 0.001 * sum without (leg) (rate(longhaul_port_received_frames_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 0.1% of frames are lost between the kernel and the gateway.

      - alert: LonghaulBuffersFull
        expr: (longhaul_buffer_bytes + longhaul_state_bytes) / longhaul_buffer_limit_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The buffers are over 90% full. Raise limits.memory.

      - alert: LonghaulAtLimit
        expr: rate(longhaul_flows_bypassed_total{reason=~"max_flows|max_handshakes|max_links"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: New connections pass unaccelerated. Raise limits.{{ $labels.reason }}.

      - alert: LonghaulFault
        expr: sum without (destination, algorithm, reason) (increase(longhaul_flows_ended_total{reason="fault"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A bug in the gateway ended a connection. Its log has the place.

      - alert: LonghaulDestinationTimingOut
        expr: |
          sum without (algorithm, reason) (increase(longhaul_flows_ended_total{reason="timed_out"}[10m])) > 5
            and
          sum without (algorithm, reason) (increase(longhaul_flows_ended_total{reason="timed_out"}[10m]))
            > 0.05 * sum without (algorithm, reason) (increase(longhaul_flows_ended_total[10m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of this destination's flows end because a host stopped answering.

      - alert: LonghaulDestinationLossy
        expr: |
          sum without (algorithm, leg) (rate(longhaul_delivered_bytes_total{leg="wan"}[5m]))
            < 0.9 * (sum without (algorithm, leg) (rate(longhaul_sent_bytes_total{leg="wan"}[5m])) > 10000)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of what is sent to this destination is sent in vain. Check the path, or set max_rate.

      # In some size class, both the mean time and the time for a byte are worse, so that a chance
      # difference in the groups' sizes cannot fire it.
      - alert: LonghaulSlowerThanControl
        expr: |
          count without (size) (
            (sum without (algorithm, group) (increase(longhaul_transfer_seconds_sum{group="accelerated"}[3h]))
              / sum without (algorithm, group) (increase(longhaul_transfer_seconds_sum{group="control"}[3h]))
              > 1.2 * (sum without (algorithm, group) (increase(longhaul_transfer_seconds_count{group="accelerated"}[3h])) >= 30)
              / (sum without (algorithm, group) (increase(longhaul_transfer_seconds_count{group="control"}[3h])) >= 30))
            and
            (sum without (algorithm, group) (increase(longhaul_transfer_seconds_sum{group="accelerated"}[3h]))
              / sum without (algorithm, group) (increase(longhaul_transfer_seconds_sum{group="control"}[3h]))
              > 1.2 * sum without (algorithm, group) (increase(longhaul_transfer_bytes_total{group="accelerated"}[3h]))
              / sum without (algorithm, group) (increase(longhaul_transfer_bytes_total{group="control"}[3h])))
          )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Accelerated uploads to this destination are slower than those of its control group.

      - alert: LonghaulSlowerThanControl
        expr: |
          count without (size) (
            (sum without (algorithm, group) (increase(longhaul_download_transfer_seconds_sum{group="accelerated"}[3h]))
              / sum without (algorithm, group) (increase(longhaul_download_transfer_seconds_sum{group="control"}[3h]))
              > 1.2 * (sum without (algorithm, group) (increase(longhaul_download_transfer_seconds_count{group="accelerated"}[3h])) >= 30)
              / (sum without (algorithm, group) (increase(longhaul_download_transfer_seconds_count{group="control"}[3h])) >= 30))
            and
            (sum without (algorithm, group) (increase(longhaul_download_transfer_seconds_sum{group="accelerated"}[3h]))
              / sum without (algorithm, group) (increase(longhaul_download_transfer_seconds_sum{group="control"}[3h]))
              > 1.2 * sum without (algorithm, group) (increase(longhaul_download_transfer_bytes_total{group="accelerated"}[3h]))
              / sum without (algorithm, group) (increase(longhaul_download_transfer_bytes_total{group="control"}[3h])))
          )
        for: 30m
        labels: {severity: warning, direction: download}
        annotations:
          summary: Accelerated downloads from this destination are slower than those of its control group.

      - alert: LonghaulCircuitBreakerTripped
        expr: longhaul_link_circuit_breaker_tripped == 1 or longhaul_prefix_links_tripped > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Far less arrives than this fixed destination's max_rate, so it sends less. Check the link, or correct max_rate.

      - alert: LonghaulStateFailing
        expr: longhaul_state_unusable == 1 or increase(longhaul_state_shortages_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The state directory is full or cannot be used. The log says which.

      - alert: LonghaulReloadRejected
        expr: longhaul_config_rejected == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The gateway refused its new settings, and would not start with them. Run longhaul check.
