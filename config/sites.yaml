# A head office that accelerates the traffic to its own sites, and leaves the rest to the kernel.
# sites.toml says the same, and explains each rule.

interface: wan0

default:
  algorithm: bypass
  min_rtt: 5ms
  control: 5%

destination:
  - name: tokyo
    prefixes: &tokyo ["198.51.100.0/24", "2001:db8:7::/48"]
    algorithm: auto

  - name: tokyo-backup
    prefixes: *tokyo
    ports: [873, 5000-5100]
    algorithm: aira
    max_rate: 50Mbit

  - name: quarry
    prefixes: ["203.0.113.0/24"]
    algorithm: auto
    shared_bottleneck: true
    ecn: true
    auto:
      queue: 1ms

  - name: quarry-controller
    prefixes: ["203.0.113.7"]
    algorithm: bypass
