//! The metrics of each rule whose flows share a link.

use std::sync::Arc;

use prometheus::proto::MetricFamily;

use super::family::Family;
use crate::tcp::LinkReport;
use crate::units::seconds;

type Value = fn(&LinkReport) -> f64;

const GAUGES: [(&str, &str, Value); 4] = [
    (
        "longhaul_link_rate_bytes_per_second",
        "The rate that a shared link is taken to carry, headers included.",
        |link| link.rate.bytes_per_second(),
    ),
    (
        "longhaul_link_queue_seconds",
        "The queue that stands at a shared link.",
        |link| seconds(link.queue),
    ),
    (
        "longhaul_link_wait_seconds",
        "How long a busy flow waits in the gateway for its turn on a shared link.",
        |link| seconds(link.wait),
    ),
    (
        "longhaul_link_circuit_breaker_tripped",
        "1 while fixed has given way to congestion control, because far less than its max_rate arrived.",
        |link| link.is_tripped.into(),
    ),
];

pub fn families(links: &[(Arc<str>, LinkReport)]) -> Vec<MetricFamily> {
    let family = |(name, help, value): (_, _, Value)| {
        let mut family = Family::new(name, help);
        for (destination, link) in links {
            family.gauge(&[("destination", destination)], value(link));
        }
        family.finish()
    };
    match links {
        [] => Vec::new(),
        _ => GAUGES.map(family).into(),
    }
}
