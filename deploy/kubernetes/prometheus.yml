# Add this job to the cluster's Prometheus, which must be allowed to list the namespace's pods.
scrape_configs:
  - job_name: longhaul
    # At Prometheus's default of a minute, the dashboard's rates would have too few samples.
    scrape_interval: 15s
    kubernetes_sd_configs:
      - role: pod
        namespaces:
          names: [longhaul]
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_container_port_name]
        regex: admin
        action: keep
      - source_labels: [__meta_kubernetes_pod_node_name]
        target_label: instance
