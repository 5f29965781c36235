//! The metrics that each pair of a destination and an algorithm has.

use prometheus::TextEncoder;

use super::family::{By, Series, by_leg, metrics};
use crate::relay::{ClassTimes, DestinationStats, Histogram, TransferTimes};
use crate::tcp::Limit;
use crate::units::seconds;

metrics! {
    DESTINATIONS of it: DestinationStats;
    /// Connections that were spliced.
    longhaul_flows_total: it.flows,
    /// Connections that are spliced now.
    longhaul_flows_active: it.active,
    /// Spliced connections that the gateway let go of.
    longhaul_flows_ended_total: By("reason", it.ended.iter()),
    /// Connections for which ECN was wanted on the WAN leg and not agreed.
    longhaul_flows_without_ecn_total: it.ecn_refused,
    /// Payload sent on a leg, retransmissions included.
    longhaul_sent_bytes_total: by_leg(|side| it.legs[side].sent_bytes),
    /// Payload that the host on a leg has acknowledged.
    longhaul_delivered_bytes_total: by_leg(|side| it.legs[side].delivered_bytes),
    /// Segments sent again on a leg.
    longhaul_retransmitted_segments_total: by_leg(|side| it.legs[side].retransmitted_segments),
    /// Payload sent again on a leg.
    longhaul_retransmitted_bytes_total: by_leg(|side| it.legs[side].retransmitted_bytes),
    /// Retransmission timeouts on a leg.
    longhaul_retransmission_timeouts_total: by_leg(|side| it.legs[side].timeouts),
    /// Windows of data in which the host on a leg echoed an ECN mark.
    longhaul_ecn_echoes_total: by_leg(|side| it.legs[side].ecn_echoes),
    /// Time that busy flows spent held back on a leg, by what held them.
    longhaul_limited_seconds_total: by_leg(|side| {
        By("limit", Limit::ALL.map(|limit| (limit, seconds(it.legs[side].limited_by(limit)))))
    }),
    /// The WAN leg's smoothed RTT, once in each round trip of each flow.
    longhaul_rtt_seconds: if_used(&it.rounds.rtt),
    /// The WAN leg's congestion window, once in each round trip of each flow.
    longhaul_window_segments: if_used(&it.rounds.window),
    /// AReno's congestion level from 0 to 1, once in each round trip of each flow.
    longhaul_congestion_level: if_used(&it.rounds.level),
    /// What the window gains in a round trip, once in each round trip of each flow.
    longhaul_increase_segments: if_used(&it.rounds.increase),
    /// TAIMD's estimate of its fair window, once in each round trip of each flow.
    longhaul_fair_share_segments: if_used(&it.rounds.fair_share),
    /// The time from an upload's first byte until the far host has acknowledged its last.
    longhaul_transfer_seconds: by_class(&it.transfers.lan, |class| &class.seconds),
    /// The bytes of the uploads that have been timed.
    longhaul_transfer_bytes_total: by_class(&it.transfers.lan, |class| class.bytes),
    /// The time from a round trip before a download's first byte until the LAN host has acknowledged its last.
    longhaul_download_transfer_seconds: by_class(&it.transfers.wan, |class| &class.seconds),
    /// The bytes of the downloads that have been timed.
    longhaul_download_transfer_bytes_total: by_class(&it.transfers.wan, |class| class.bytes),
    /// The WAN leg's RTT as a download's receiver sees it, once in each round trip of each busy download.
    longhaul_download_rtt_seconds: if_used(&it.rounds.download_rtt),
    /// Payload from the WAN that was missing when later data came.
    longhaul_download_missing_bytes_total: it.missing_bytes,
}

/// One metric at a time. No smaller piece is possible, since the encoder begins each piece with a
/// `# TYPE` line and the format allows one for each metric. Encoding takes up to 10 kB for each
/// destination, but only one response is encoded at a time.
pub fn render(destinations: Vec<DestinationStats>) -> impl Iterator<Item = String> + Send {
    DESTINATIONS.iter().filter_map(move |metric| {
        let family = metric.family(destinations.iter().map(|it| (labels(it), it)))?;
        TextEncoder::new().encode_to_string(&[family]).ok()
    })
}

fn labels(it: &DestinationStats) -> [(&str, &str); 2] {
    [
        ("algorithm", it.algorithm),
        ("destination", &it.destination),
    ]
}

/// Most algorithms lack most kinds of state, and empty buckets cost as much as any.
fn if_used(histogram: &Histogram) -> Option<&Histogram> {
    (histogram.count() > 0).then_some(histogram)
}

fn by_class<'a, S: Series>(all: &'a TransferTimes, pick: fn(&'a ClassTimes) -> S) -> impl Series {
    let class = move |(group, size, times)| (group, By("size", [(size, pick(times))]));
    By("group", all.iter().map(class))
}

#[cfg(test)]
#[path = "../../../tests/unit/daemon/metrics/destinations.rs"]
mod tests;
