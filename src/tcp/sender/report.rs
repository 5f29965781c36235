//! What the sender tells its owner for metrics and listings.

use smoltcp::time::Instant;

use super::Sender;
use crate::congestion::Totals;
use crate::tcp::counters::{Counters, Limit, Reading};

impl Sender {
    pub fn take_counters(&mut self) -> Counters {
        *std::mem::take(&mut self.counters)
    }

    /// Whether a round trip has begun since the last call.
    pub fn take_round(&mut self) -> bool {
        std::mem::take(&mut self.new_round)
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn delivered_bytes(&self) -> u64 {
        self.acked.min(self.data_end) - self.start
    }

    pub fn reading(&self) -> Reading {
        Reading {
            smoothed_rtt: self.rtt.smoothed(),
            min_rtt: self.rtt.min(),
            window: self.controller.window().size(),
            mss: self.mss(),
            in_flight: self.in_flight(),
            peer_window: self.edge.saturating_sub(self.acked),
            limit: self.limit.map(|(limit, _)| limit),
            internals: self.controller.internals(),
        }
    }

    /// Sending has stopped for `limit`, or with `None` because there is nothing to do.
    pub(super) fn note_limit(&mut self, now: Instant, limit: Option<Limit>) {
        if let Some((former, since)) =
            std::mem::replace(&mut self.limit, limit.map(|limit| (limit, now)))
        {
            self.counters.add_limited(former, now - since);
        }
    }
}
