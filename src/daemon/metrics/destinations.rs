//! The metrics that each pair of a destination and an algorithm has.

use prometheus::TextEncoder;

use super::family::{Family, Labels};
use crate::relay::{DestinationStats, Histogram, LegStats, Rounds, Side};
use crate::tcp::Limit;
use crate::units::seconds;

/// Where a metric's values come from, and so which labels it has.
#[derive(Clone, Copy)]
enum Source {
    Total(fn(&DestinationStats) -> u64),
    Active,
    Ended,
    Leg(fn(&LegStats) -> u64),
    Limited,
    Rounds(fn(&Rounds) -> &Histogram),
    /// Of the data from this side.
    TransferSeconds(Side),
    TransferBytes(Side),
}

const METRICS: &[(&str, &str, Source)] = &[
    (
        "longhaul_flows_total",
        "Connections that were spliced.",
        Source::Total(|stats| stats.flows),
    ),
    (
        "longhaul_flows_active",
        "Connections that are spliced now.",
        Source::Active,
    ),
    (
        "longhaul_flows_ended_total",
        "Spliced connections that the gateway let go of.",
        Source::Ended,
    ),
    (
        "longhaul_flows_without_ecn_total",
        "Connections for which ECN was wanted on the WAN leg and not agreed.",
        Source::Total(|stats| stats.ecn_refused),
    ),
    (
        "longhaul_sent_bytes_total",
        "Payload sent on a leg, retransmissions included.",
        Source::Leg(|leg| leg.sent_bytes),
    ),
    (
        "longhaul_delivered_bytes_total",
        "Payload that the host on a leg has acknowledged.",
        Source::Leg(|leg| leg.delivered_bytes),
    ),
    (
        "longhaul_retransmitted_segments_total",
        "Segments sent again on a leg.",
        Source::Leg(|leg| leg.retransmitted_segments),
    ),
    (
        "longhaul_retransmitted_bytes_total",
        "Payload sent again on a leg.",
        Source::Leg(|leg| leg.retransmitted_bytes),
    ),
    (
        "longhaul_retransmission_timeouts_total",
        "Retransmission timeouts on a leg.",
        Source::Leg(|leg| leg.timeouts),
    ),
    (
        "longhaul_ecn_echoes_total",
        "Windows of data in which the host on a leg echoed an ECN mark.",
        Source::Leg(|leg| leg.ecn_echoes),
    ),
    (
        "longhaul_limited_seconds_total",
        "Time that busy flows spent held back on a leg, by what held them.",
        Source::Limited,
    ),
    (
        "longhaul_rtt_seconds",
        "The WAN leg's smoothed RTT, once in each round trip of each flow.",
        Source::Rounds(|rounds| &rounds.rtt),
    ),
    (
        "longhaul_window_segments",
        "The WAN leg's congestion window, once in each round trip of each flow.",
        Source::Rounds(|rounds| &rounds.window),
    ),
    (
        "longhaul_congestion_level",
        "AReno's congestion level from 0 to 1, once in each round trip of each flow.",
        Source::Rounds(|rounds| &rounds.level),
    ),
    (
        "longhaul_increase_segments",
        "What the window gains in a round trip, once in each round trip of each flow.",
        Source::Rounds(|rounds| &rounds.increase),
    ),
    (
        "longhaul_fair_share_segments",
        "TAIMD's estimate of its fair window, once in each round trip of each flow.",
        Source::Rounds(|rounds| &rounds.fair_share),
    ),
    (
        "longhaul_transfer_seconds",
        "The time from an upload's first byte until the far host has acknowledged its last.",
        Source::TransferSeconds(Side::Lan),
    ),
    (
        "longhaul_transfer_bytes_total",
        "The bytes of the uploads that have been timed.",
        Source::TransferBytes(Side::Lan),
    ),
    (
        "longhaul_download_transfer_seconds",
        "The time from a round trip before a download's first byte until the LAN host has acknowledged its last.",
        Source::TransferSeconds(Side::Wan),
    ),
    (
        "longhaul_download_transfer_bytes_total",
        "The bytes of the downloads that have been timed.",
        Source::TransferBytes(Side::Wan),
    ),
    (
        "longhaul_download_rtt_seconds",
        "The WAN leg's RTT as a download's receiver sees it, once in each round trip of each busy download.",
        Source::Rounds(|rounds| &rounds.download_rtt),
    ),
    (
        "longhaul_download_missing_bytes_total",
        "Payload from the WAN that was missing when later data came.",
        Source::Total(|stats| stats.missing_bytes),
    ),
];

/// One metric at a time. No smaller piece is possible, since the encoder begins each piece with a
/// `# TYPE` line and the format allows one for each metric. Encoding takes up to 10 kB for each
/// destination, but only one response is encoded at a time.
pub fn render(destinations: Vec<DestinationStats>) -> impl Iterator<Item = String> + Send {
    METRICS.iter().filter_map(move |&(name, help, source)| {
        let mut family = Family::new(name, help);
        for stats in &destinations {
            source.add(&mut family, stats);
        }
        // The encoder refuses only a family without series.
        TextEncoder::new().encode_to_string(&[family.finish()]).ok()
    })
}

impl Source {
    fn add(self, family: &mut Family, stats: &DestinationStats) {
        let pair = [
            ("algorithm", stats.algorithm),
            ("destination", &*stats.destination),
        ];
        let mut count = |more: &Labels<'_>, value: f64| {
            family.counter(&[&pair[..], more].concat(), value);
        };
        match self {
            Self::Total(value) => count(&[], value(stats) as f64),
            Self::Active => _ = family.gauge(&pair, stats.active as f64),
            Self::Ended => {
                for (reason, flows) in stats.ended.iter() {
                    count(&[("reason", reason.label())], flows as f64);
                }
            }
            Self::Leg(value) => {
                for side in Side::BOTH {
                    count(&[("leg", side.label())], value(&stats.legs[side]) as f64);
                }
            }
            Self::Limited => {
                for side in Side::BOTH {
                    for limit in Limit::ALL {
                        let time = seconds(stats.legs[side].limited_by(limit));
                        count(&[("leg", side.label()), ("limit", limit.label())], time);
                    }
                }
            }
            Self::TransferBytes(source) => {
                for (group, size, times) in stats.transfers[source].iter() {
                    count(
                        &[("group", group.label()), ("size", size)],
                        times.bytes as f64,
                    );
                }
            }
            Self::TransferSeconds(source) => {
                for (group, size, times) in stats.transfers[source].iter() {
                    let labels = [pair, [("group", group.label()), ("size", size)]].concat();
                    family.histogram(&labels, &times.seconds);
                }
            }
            Self::Rounds(pick) => {
                // Most algorithms lack most kinds of state, and empty buckets cost as much as any.
                let histogram = pick(&stats.rounds);
                if histogram.count() > 0 {
                    family.histogram(&pair, histogram);
                }
            }
        }
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/daemon/metrics/destinations.rs"]
mod tests;
