//! The links that `link_per_prefix` makes. There may be thousands, so they have no series of their own.

use std::collections::BTreeMap;
use std::sync::Arc;

use prometheus::proto::MetricFamily;

use super::family::Family;
use crate::relay::{Histogram, LinkInfo};
use crate::tcp::LinkReport;
use crate::units::seconds;

struct Distribution {
    name: &'static str,
    help: &'static str,
    bounds: &'static [f64],
    value: fn(&LinkReport) -> f64,
}

const DISTRIBUTIONS: [Distribution; 4] = [
    Distribution {
        name: "longhaul_prefix_link_rate_bytes_per_second",
        help: "The present links of prefixes, by the rate that each is taken to carry. It is no counter.",
        // From 0.2 Mbit/s to 1 Gbit/s.
        bounds: &[
            25e3, 62.5e3, 125e3, 250e3, 625e3, 1.25e6, 2.5e6, 6.25e6, 12.5e6, 25e6, 62.5e6, 125e6,
        ],
        value: |link| link.rate.bytes_per_second(),
    },
    Distribution {
        name: "longhaul_prefix_link_rtt_seconds",
        help: "The present links of prefixes, by their smoothed RTT. It is no counter.",
        bounds: &[
            0.005, 0.01, 0.02, 0.04, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0, 2.0,
        ],
        value: |link| seconds(link.rtt),
    },
    Distribution {
        name: "longhaul_prefix_link_queue_seconds",
        help: "The present links of prefixes, by the queue that stands at each. It is no counter.",
        bounds: &[0.0, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0],
        value: |link| seconds(link.queue),
    },
    Distribution {
        name: "longhaul_prefix_link_loss_ratio",
        help: "The present links of prefixes, by the share of bytes that each has lost. It is no counter.",
        bounds: &[0.0, 0.0001, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3],
        value: |link| link.counts.lost_share(),
    },
];

/// The links so far, summed up by their names.
#[derive(Default)]
pub struct PrefixLinks(BTreeMap<Arc<str>, Summary>);

struct Summary {
    links: u32,
    in_use: u32,
    tripped: u32,
    distributions: [Histogram; DISTRIBUTIONS.len()],
}

impl PrefixLinks {
    pub fn add(&mut self, link: LinkInfo) {
        if link.id.prefix.is_none() {
            return;
        }
        let summary = self.0.entry(link.id.name).or_insert_with(|| Summary {
            links: 0,
            in_use: 0,
            tripped: 0,
            distributions: DISTRIBUTIONS.map(|it| Histogram::new(it.bounds)),
        });
        summary.links += 1;
        summary.in_use += u32::from(link.flows > 0);
        if let Some(out) = link.directions.lan.filter(|it| it.counts.delivered > 0) {
            summary.tripped += u32::from(out.is_tripped);
            for (histogram, kind) in summary.distributions.iter_mut().zip(&DISTRIBUTIONS) {
                histogram.observe((kind.value)(&out));
            }
        }
    }

    pub(super) fn families(&self) -> Vec<MetricFamily> {
        let help = "The links that link_per_prefix has made, by whether they have flows.";
        let mut links = Family::new("longhaul_prefix_links", help);
        let help = "Those of them on which fixed has given way to congestion control.";
        let mut tripped = Family::new("longhaul_prefix_links_tripped", help);
        let mut distributions = DISTRIBUTIONS.map(|it| Family::new(it.name, it.help));
        for (name, summary) in &self.0 {
            let name = ("destination", &**name);
            links.gauge(&[name, ("state", "in_use")], summary.in_use.into());
            links.gauge(
                &[name, ("state", "idle")],
                (summary.links - summary.in_use).into(),
            );
            tripped.gauge(&[name], summary.tripped.into());
            for (family, histogram) in distributions.iter_mut().zip(&summary.distributions) {
                family.histogram(&[name], histogram);
            }
        }
        let all = [links, tripped].into_iter().chain(distributions);
        all.filter(|_| !self.0.is_empty())
            .map(|mut it| it.finish())
            .collect()
    }
}
