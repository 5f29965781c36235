//! The metrics of the shared links, in both directions.

use smart_default::SmartDefault;

use super::family::{By, metrics};
use crate::relay::{Histogram, LinkInfo};
use crate::tcp::{HoldState, LinkReport};
use crate::units::seconds;

/// In bytes a second, from 0.2 Mbit/s to 1 Gbit/s.
const RATES: &[f64] = &[
    25e3, 62.5e3, 125e3, 250e3, 625e3, 1.25e6, 2.5e6, 6.25e6, 12.5e6, 25e6, 62.5e6, 125e6,
];
const RTT_SECONDS: &[f64] = &[
    0.005, 0.01, 0.02, 0.04, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0, 2.0,
];
const QUEUE_SECONDS: &[f64] = &[0.0, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0];
const LOSSES: &[f64] = &[0.0, 0.0001, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3];

metrics! {
    OUTWARD of it: LinkReport;
    /// The rate that a shared link is taken to carry, headers included.
    longhaul_link_rate_bytes_per_second: it.rate.bytes_per_second(),
    /// The queue that stands at a shared link.
    longhaul_link_queue_seconds: seconds(it.queue),
    /// How long a busy flow waits in the gateway for its turn on a shared link.
    longhaul_link_wait_seconds: seconds(it.wait),
    /// 1 while fixed has given way to congestion control, because far less than its max_rate arrived.
    longhaul_link_circuit_breaker_tripped: f64::from(it.is_tripped),
}

metrics! {
    INWARD of it: LinkReport;
    /// The rate at which a link's managed downloads arrive, headers included.
    longhaul_link_download_rate_bytes_per_second: it.rate.bytes_per_second(),
    /// The queue that stands on a link's way in.
    longhaul_link_download_queue_seconds: seconds(it.queue),
    /// 1 for what a link is doing about its downloads: open, closing, holding or yielding.
    longhaul_link_download_state:
        By("state", HoldState::ALL.map(|state| (state, f64::from(it.hold == Some(state))))),
}

metrics! {
    PREFIX_LINKS of it: PrefixLinks;
    /// The links that link_per_prefix has made, by whether they have flows.
    longhaul_prefix_links: By("state", [("in_use", it.in_use), ("idle", it.idle)]),
    /// Those of them on which fixed has given way to congestion control.
    longhaul_prefix_links_tripped: it.tripped,
    /// The present links of prefixes, by the rate that each is taken to carry. It is no counter.
    longhaul_prefix_link_rate_bytes_per_second: &it.rate,
    /// The present links of prefixes, by their smoothed RTT. It is no counter.
    longhaul_prefix_link_rtt_seconds: &it.rtt,
    /// The present links of prefixes, by the queue that stands at each. It is no counter.
    longhaul_prefix_link_queue_seconds: &it.queue,
    /// The present links of prefixes, by the share of bytes that each has lost. It is no counter.
    longhaul_prefix_link_loss_ratio: &it.loss,
}

/// The links that `link_per_prefix` has made under one name. There may be thousands, so they have no
/// series of their own.
#[derive(SmartDefault)]
pub struct PrefixLinks {
    in_use: u64,
    idle: u64,
    tripped: u64,
    #[default(Histogram::new(RATES))]
    rate: Histogram,
    #[default(Histogram::new(RTT_SECONDS))]
    rtt: Histogram,
    #[default(Histogram::new(QUEUE_SECONDS))]
    queue: Histogram,
    #[default(Histogram::new(LOSSES))]
    loss: Histogram,
}

impl PrefixLinks {
    pub fn add(&mut self, link: &LinkInfo) {
        self.in_use += u64::from(link.flows > 0);
        self.idle += u64::from(link.flows == 0);
        if let Some(out) = link.directions.lan.filter(|it| it.counts.delivered > 0) {
            self.tripped += u64::from(out.is_tripped);
            self.rate.observe(out.rate.bytes_per_second());
            self.rtt.observe(seconds(out.rtt));
            self.queue.observe(seconds(out.queue));
            self.loss.observe(out.counts.lost_share());
        }
    }
}
