//! What a flow tells of itself.

use std::net::SocketAddr;

use super::Flow;
use crate::relay::stats::destinations::DestinationTable;
use crate::relay::stats::listing::{DownloadInfo, FlowInfo, LegInfo};
use crate::tcp::Priority;
use crate::units::{Instant, Rate, seconds};
use crate::wire::Side;

impl Flow {
    /// Adds what has happened since the last call.
    pub fn report(&mut self, destinations: &mut DestinationTable) {
        let stats = destinations.get_mut(self.stats_id);
        for side in Side::BOTH {
            stats.legs[side] += self.legs[side].sender.take_counters();
        }
        if self.legs.wan.sender.take_round() {
            stats.rounds.observe(&self.legs.wan.sender);
        }
        if let Some(rtt) = self.legs.wan.take_receive_round() {
            stats.rounds.download_rtt.observe(seconds(rtt));
        }
    }

    pub fn describe(&self, now: Instant, state: &'static str, all: &DestinationTable) -> FlowInfo {
        let stats = all.get(self.stats_id);
        let link = self.legs.wan.inward_link().map(|it| it.report(now));
        let managed = link.and_then(|it| Some((it.queue, it.hold?)));
        FlowInfo {
            destination: stats.destination.clone(),
            algorithm: stats.algorithm.into(),
            state: state.into(),
            server: self.server.label().into(),
            age_seconds: seconds(now - self.opened),
            idle_seconds: seconds(now - self.last_heard),
            lan: self.describe_leg(Side::Lan),
            wan: self.describe_leg(Side::Wan),
            download: DownloadInfo {
                bits_per_second: self.streams.wan.rate(now).bits_per_second(),
                queue_seconds: managed.map(|(queue, _)| seconds(queue)),
                state: managed.map(|(_, state)| state.label().into()),
            },
            background: self.priority() == Priority::Background,
        }
    }

    fn describe_leg(&self, side: Side) -> LegInfo {
        let ((receiver, sender), host) = (self.ends(side.other()), self.key.hosts[side]);
        let (in_flight, rtt) = (sender.in_flight(), sender.smoothed_rtt());
        let internals = sender.controller().internals();
        LegInfo {
            host: SocketAddr::new(host.addr.into(), host.port),
            delivered_bytes: sender.delivered_bytes(),
            owed_bytes: receiver.acked().saturating_sub(sender.acked()),
            in_flight_bytes: in_flight,
            bits_per_second: Rate::of(in_flight as f64, rtt).bits_per_second(),
            rtt_seconds: seconds(rtt),
            min_rtt_seconds: seconds(sender.min_rtt()),
            window_segments: sender.window(),
            mss: sender.mss(),
            receive_window_bytes: sender.edge().saturating_sub(sender.acked()),
            retransmitted_segments: sender.totals().lost,
            limited_by: sender.limit().map(|limit| limit.label().into()),
            congestion_level: internals.level,
            increase_segments: internals.increase,
            fair_share_segments: internals.fair_share,
        }
    }
}
