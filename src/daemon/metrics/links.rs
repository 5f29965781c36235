//! The metrics of each shared link, in both directions.

use std::sync::Arc;

use prometheus::proto::MetricFamily;

use super::family::Family;
use crate::tcp::{HoldState, LinkReport};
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

const INWARD_GAUGES: [(&str, &str, Value); 2] = [
    (
        "longhaul_link_download_rate_bytes_per_second",
        "The rate at which a link's managed downloads arrive, headers included.",
        |link| link.rate.bytes_per_second(),
    ),
    (
        "longhaul_link_download_queue_seconds",
        "The queue that stands on a link's way in.",
        |link| seconds(link.queue),
    ),
];

type Link = (Arc<str>, LinkReport);

pub fn families(links: &[Link]) -> Vec<MetricFamily> {
    let (inward, outward): (Vec<_>, Vec<_>) = links.iter().partition(|it| it.1.hold.is_some());
    let mut families = Vec::new();
    if !outward.is_empty() {
        families.extend(GAUGES.map(|it| gauge(it, &outward)));
    }
    if !inward.is_empty() {
        families.extend(INWARD_GAUGES.map(|it| gauge(it, &inward)));
        families.push(states(&inward));
    }
    families
}

fn gauge(
    (name, help, value): (&'static str, &'static str, Value),
    links: &[&Link],
) -> MetricFamily {
    let mut family = Family::new(name, help);
    for (destination, link) in links {
        family.gauge(&[("destination", destination)], value(link));
    }
    family.finish()
}

fn states(links: &[&Link]) -> MetricFamily {
    let help =
        "1 for what a link is doing about its downloads: open, closing, holding or yielding.";
    let mut family = Family::new("longhaul_link_download_state", help);
    for (destination, link) in links {
        for state in HoldState::ALL {
            let labels = [("destination", &**destination), ("state", state.label())];
            family.gauge(&labels, f64::from(link.hold == Some(state)));
        }
    }
    family.finish()
}
