//! What a flow tells of itself.

use std::net::SocketAddr;

use smoltcp::wire::IpEndpoint;

use super::Flow;
use crate::relay::stats::destinations::DestinationTable;
use crate::relay::stats::listing::{DownloadInfo, FlowInfo, LegInfo};
use crate::tcp::Priority;
use crate::units::{Instant, seconds};
use crate::wire::{Side, Sides};

impl Flow {
    /// Adds what has happened since the last call.
    pub fn report(&mut self, destinations: &mut DestinationTable) {
        let stats = destinations.get_mut(self.stats_id);
        for side in Side::BOTH {
            stats.legs[side] += self.legs[side].sender.take_counters();
        }
        if self.legs.wan.sender.take_round() {
            stats.rounds.observe(&self.legs.wan.sender.reading());
        }
        if let Some(rtt) = self.legs.wan.take_receive_round() {
            stats.rounds.download_rtt.observe(seconds(rtt));
        }
    }

    pub fn describe(
        &self,
        now: Instant,
        state: &'static str,
        stats: &DestinationTable,
    ) -> FlowInfo {
        let stats = stats.get(self.stats_id);
        let leg = |side: Side| {
            let (receiver, sender) = self.ends(side.other());
            LegInfo {
                sender: sender.reading(),
                delivered_bytes: sender.delivered_bytes(),
                retransmitted_segments: sender.totals().lost,
                owed_bytes: receiver.acked().saturating_sub(sender.acked()),
            }
        };
        let address = |host: IpEndpoint| SocketAddr::new(host.addr.into(), host.port);
        FlowInfo {
            hosts: Sides::from_fn(|side| address(self.key.hosts[side])),
            server: self.server,
            destination: stats.destination.clone(),
            algorithm: stats.algorithm,
            state,
            age: now - self.opened,
            idle: now - self.last_heard,
            legs: Sides::from_fn(leg),
            download: DownloadInfo {
                rate: self.streams.wan.rate(now),
                link: self.legs.wan.inward_link().map(|it| it.report(now)),
            },
            is_background: self.priority() == Priority::Background,
        }
    }
}
