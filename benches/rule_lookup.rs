//! What it costs to find a connection's rule, among few prefixes and among many.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use ipnet::IpNet;
use longhaul::relay::{Destination, Policy, Rule, Settings};

const LOOKUPS: usize = 20_000;
/// The fastest of these counts, as the one least disturbed by other work.
const RUNS: usize = 50;

fn main() {
    for count in [10, 10_000] {
        println!(
            "{count:>6} prefixes: {:.0} ns per look-up",
            nanos_per_lookup(count)
        );
    }
}

/// Each prefix is a random /24 with a rule of its own, and every address lies in one of them.
fn nanos_per_lookup(count: usize) -> f64 {
    let mut rng = fastrand::Rng::with_seed(1);
    let hosts: Vec<IpAddr> = (0..count)
        .map(|_| Ipv4Addr::from_bits(rng.u32(..)).into())
        .collect();
    let destination = |&host| Destination {
        prefixes: vec![IpNet::new_assert(host, 24)],
        ports: Vec::new(),
        rule: Rule::default(),
    };
    let policy = Policy::new(Settings {
        destinations: hosts.iter().map(destination).collect(),
        ..Settings::default()
    });
    let addresses: Vec<_> = (0..LOOKUPS).map(|_| hosts[rng.usize(..count)]).collect();
    let run = |_| {
        let start = Instant::now();
        for &address in &addresses {
            black_box(policy.lookup(address, 443));
        }
        start.elapsed().as_nanos() as f64 / LOOKUPS as f64
    };
    (0..RUNS).map(run).fold(f64::INFINITY, f64::min)
}
