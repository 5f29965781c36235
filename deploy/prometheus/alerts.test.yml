# promtool test rules alerts.test.yml
#
# In each case the instance `bad` must raise the alert, and `good` must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="longhaul", instance="bad"}'
        values: 0x30
      - series: 'up{job="longhaul", instance="good"}'
        values: 1x18 0 1x10
    alert_rule_test:
      - alertname: LonghaulDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: critical}
            exp_annotations:
              summary: The gateway does not answer scrapes. Check its process and its log.

  - interval: 1m
    input_series:
      - series: 'longhaul_ready{job="longhaul", instance="bad"}'
        values: 0x30
      - series: 'longhaul_ready{job="longhaul", instance="good"}'
        values: 1x17 0x10
    alert_rule_test:
      - alertname: LonghaulNotCapturing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning}
            exp_annotations:
              summary: Traffic is not being accelerated. /readyz says why.

  - interval: 1m
    input_series:
      - series: 'longhaul_port_capture_lapses_total{job="longhaul", instance="bad"}'
        values: 0x15 1x15
      - series: 'longhaul_port_capture_lapses_total{job="longhaul", instance="good"}'
        values: 3x30
    alert_rule_test:
      - alertname: LonghaulStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning}
            exp_annotations:
              summary: The gateway stalled until traffic went around it. Look for CPU starvation or swapping.

  - interval: 1m
    input_series:
      - series: 'longhaul_loop_lag_seconds_bucket{job="longhaul", instance="bad", le="0.01"}'
        values: 0+900x30
      - series: 'longhaul_loop_lag_seconds_bucket{job="longhaul", instance="bad", le="0.1"}'
        values: 0+1000x30
      - series: 'longhaul_loop_lag_seconds_bucket{job="longhaul", instance="bad", le="+Inf"}'
        values: 0+1000x30
      - series: 'longhaul_loop_lag_seconds_bucket{job="longhaul", instance="good", le="0.01"}'
        values: 0+999x30
      - series: 'longhaul_loop_lag_seconds_bucket{job="longhaul", instance="good", le="0.1"}'
        values: 0+1000x30
      - series: 'longhaul_loop_lag_seconds_bucket{job="longhaul", instance="good", le="+Inf"}'
        values: 0+1000x30
    alert_rule_test:
      - alertname: LonghaulLagging
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning}
            exp_annotations:
              summary: The packet loop runs over 10 ms late. Give it more CPU.

  - interval: 1m
    input_series:
      - series: 'longhaul_port_dropped_frames_total{job="longhaul", instance="bad", leg="lan", reason="queue_full"}'
        values: 0+100x30
      - series: 'longhaul_port_received_frames_total{job="longhaul", instance="bad", leg="lan"}'
        values: 0+10000x30
      - series: 'longhaul_port_dropped_frames_total{job="longhaul", instance="good", leg="lan", reason="queue_full"}'
        values: 0+1x30
      - series: 'longhaul_port_received_frames_total{job="longhaul", instance="good", leg="lan"}'
        values: 0+10000x30
    alert_rule_test:
      - alertname: LonghaulDroppingFrames
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning}
            exp_annotations:
              summary: Over 0.1% of frames are lost between the kernel and the gateway.

  - interval: 1m
    input_series:
      - series: 'longhaul_buffer_bytes{job="longhaul", instance="bad"}'
        values: 95x30
      - series: 'longhaul_state_bytes{job="longhaul", instance="bad"}'
        values: 0x30
      - series: 'longhaul_state_bytes{job="longhaul", instance="good"}'
        values: 0x30
      - series: 'longhaul_buffer_limit_bytes{job="longhaul", instance="bad"}'
        values: 100x30
      - series: 'longhaul_buffer_bytes{job="longhaul", instance="good"}'
        values: 80x30
      - series: 'longhaul_buffer_limit_bytes{job="longhaul", instance="good"}'
        values: 100x30
    alert_rule_test:
      - alertname: LonghaulBuffersFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning}
            exp_annotations:
              summary: The buffers are over 90% full. Raise limits.memory.

  - interval: 1m
    input_series:
      - series: 'longhaul_flows_bypassed_total{job="longhaul", instance="bad", reason="max_flows"}'
        values: 0+5x30
      - series: 'longhaul_flows_bypassed_total{job="longhaul", instance="good", reason="policy"}'
        values: 0+5x30
    alert_rule_test:
      - alertname: LonghaulAtLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning, reason: max_flows}
            exp_annotations:
              summary: New connections pass unaccelerated. Raise limits.max_flows.

  - interval: 1m
    input_series:
      - series: 'longhaul_flows_ended_total{job="longhaul", instance="bad", destination="x", reason="fault"}'
        values: 0x15 1x15
      - series: 'longhaul_flows_ended_total{job="longhaul", instance="good", destination="x", reason="closed"}'
        values: 0+9x30
    alert_rule_test:
      - alertname: LonghaulFault
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: critical}
            exp_annotations:
              summary: A bug in the gateway ended a connection. Its log has the place.

  - interval: 1m
    input_series:
      - series: 'longhaul_flows_ended_total{job="longhaul", instance="bad", destination="x", reason="timed_out"}'
        values: 0+2x30
      - series: 'longhaul_flows_ended_total{job="longhaul", instance="bad", destination="x", reason="closed"}'
        values: 0+10x30
      - series: 'longhaul_flows_ended_total{job="longhaul", instance="good", destination="x", reason="timed_out"}'
        values: 0+2x30
      - series: 'longhaul_flows_ended_total{job="longhaul", instance="good", destination="x", reason="closed"}'
        values: 0+1000x30
    alert_rule_test:
      - alertname: LonghaulDestinationTimingOut
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning, destination: x}
            exp_annotations:
              summary: Over 5% of this destination's flows end because a host stopped answering.

  - interval: 1m
    input_series:
      - series: 'longhaul_delivered_bytes_total{job="longhaul", instance="bad", destination="x", leg="wan"}'
        values: 0+8000000x30
      - series: 'longhaul_sent_bytes_total{job="longhaul", instance="bad", destination="x", leg="wan"}'
        values: 0+10000000x30
      - series: 'longhaul_delivered_bytes_total{job="longhaul", instance="good", destination="x", leg="wan"}'
        values: 0+9800000x30
      - series: 'longhaul_sent_bytes_total{job="longhaul", instance="good", destination="x", leg="wan"}'
        values: 0+10000000x30
      - series: 'longhaul_delivered_bytes_total{job="longhaul", instance="good", destination="quiet", leg="wan"}'
        values: 0+10x30
      - series: 'longhaul_sent_bytes_total{job="longhaul", instance="good", destination="quiet", leg="wan"}'
        values: 0+100x30
    alert_rule_test:
      - alertname: LonghaulDestinationLossy
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning, destination: x}
            exp_annotations:
              summary: Over 10% of what is sent to this destination is sent in vain. Check the path, or set max_rate.

  - interval: 1m
    input_series:
      - series: 'longhaul_config_rejected{job="longhaul", instance="bad"}'
        values: 0x5 1x25
      - series: 'longhaul_config_rejected{job="longhaul", instance="good"}'
        values: 1x10 0x20
    alert_rule_test:
      - alertname: LonghaulReloadRejected
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning}
            exp_annotations:
              summary: The gateway refused its new settings, and would not start with them. Run longhaul check.

  - interval: 1m
    input_series:
      - series: 'longhaul_link_circuit_breaker_tripped{job="longhaul", instance="bad", destination="x"}'
        values: 0x5 1x25
      - series: 'longhaul_link_circuit_breaker_tripped{job="longhaul", instance="good", destination="x"}'
        values: 1x10 0x20
    alert_rule_test:
      - alertname: LonghaulCircuitBreakerTripped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning, destination: x}
            exp_annotations:
              summary: Far less arrives than this fixed destination's max_rate, so it sends less. Check the link, or correct max_rate.

  - interval: 1m
    input_series:
      - series: 'longhaul_state_unusable{job="longhaul", instance="bad"}'
        values: 1x30
      - series: 'longhaul_state_shortages_total{job="longhaul", instance="full"}'
        values: 0x15 1x15
      - series: 'longhaul_state_unusable{job="longhaul", instance="good"}'
        values: 0x30
      - series: 'longhaul_state_shortages_total{job="longhaul", instance="good"}'
        values: 3x30
    alert_rule_test:
      - alertname: LonghaulStateFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning}
            exp_annotations:
              summary: The state directory is full or cannot be used. The log says which.
          - exp_labels: {job: longhaul, instance: full, severity: warning}
            exp_annotations:
              summary: The state directory is full or cannot be used. The log says which.

  - interval: 1m
    input_series:
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="bad", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="bad", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="bad", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20000000x90
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="bad", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="bad", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="bad", destination="x", size="4MiB", group="control"}'
        values: 0+1000000x90
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="good", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="good", destination="x", size="4MiB", group="accelerated"}'
        values: 0+10x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="good", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20000000x90
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="good", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="good", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="good", destination="x", size="4MiB", group="control"}'
        values: 0+1000000x90
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="larger", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="larger", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="larger", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30000000x90
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="larger", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="larger", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="larger", destination="x", size="4MiB", group="control"}'
        values: 0+1000000x90
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="few", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="few", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="few", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20000000x90
      - series: 'longhaul_transfer_seconds_count{job="longhaul", instance="few", destination="x", size="4MiB", group="control"}'
        values: 0+0.1x90
      - series: 'longhaul_transfer_seconds_sum{job="longhaul", instance="few", destination="x", size="4MiB", group="control"}'
        values: 0+0.1x90
      - series: 'longhaul_transfer_bytes_total{job="longhaul", instance="few", destination="x", size="4MiB", group="control"}'
        values: 0+100000x90
    alert_rule_test:
      - alertname: LonghaulSlowerThanControl
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning, destination: x}
            exp_annotations:
              summary: Accelerated uploads to this destination are slower than those of its control group.

  - interval: 1m
    input_series:
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="bad", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="bad", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="bad", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20000000x90
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="bad", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="bad", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="bad", destination="x", size="4MiB", group="control"}'
        values: 0+1000000x90
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="good", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="good", destination="x", size="4MiB", group="accelerated"}'
        values: 0+10x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="good", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20000000x90
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="good", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="good", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="good", destination="x", size="4MiB", group="control"}'
        values: 0+1000000x90
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="larger", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="larger", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="larger", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30000000x90
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="larger", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="larger", destination="x", size="4MiB", group="control"}'
        values: 0+1x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="larger", destination="x", size="4MiB", group="control"}'
        values: 0+1000000x90
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="few", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="few", destination="x", size="4MiB", group="accelerated"}'
        values: 0+30x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="few", destination="x", size="4MiB", group="accelerated"}'
        values: 0+20000000x90
      - series: 'longhaul_download_transfer_seconds_count{job="longhaul", instance="few", destination="x", size="4MiB", group="control"}'
        values: 0+0.1x90
      - series: 'longhaul_download_transfer_seconds_sum{job="longhaul", instance="few", destination="x", size="4MiB", group="control"}'
        values: 0+0.1x90
      - series: 'longhaul_download_transfer_bytes_total{job="longhaul", instance="few", destination="x", size="4MiB", group="control"}'
        values: 0+100000x90
    alert_rule_test:
      - alertname: LonghaulSlowerThanControl
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: longhaul, instance: bad, severity: warning, direction: download, destination: x}
            exp_annotations:
              summary: Accelerated downloads from this destination are slower than those of its control group.
