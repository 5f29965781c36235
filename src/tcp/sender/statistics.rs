//! What the sender counts for its controller, and for metrics and listings.

use crate::path::Totals;
use crate::tcp::counters::{Counters, Limit};
use crate::tcp::lazy::Lazy;
use crate::tcp::{Offset, Span};
use crate::units::Instant;

#[derive(Debug, Default)]
pub struct Statistics {
    /// Since the owner last took them.
    pub counters: Lazy<Counters>,
    /// A round trip has begun since the owner last asked.
    pub has_new_round: bool,
    pub totals: Totals,
    /// The end of the latest retransmission.
    repeated_until: Offset,
    /// What has held the sender back, and since when that has not been counted.
    pub limit: Option<(Limit, Instant)>,
}

impl Statistics {
    pub fn on_send(&mut self, span: &Span, mss: u64, is_repeat: bool) {
        let segments = (span.end - span.start).div_ceil(mss);
        self.totals.sent += segments;
        if is_repeat {
            let starts_hole = std::mem::replace(&mut self.repeated_until, span.end) != span.start;
            self.totals.holes += u64::from(starts_hole);
            self.totals.lost += segments;
            self.counters.retransmitted_segments += segments;
            self.counters.retransmitted_bytes += span.end - span.start;
        }
    }

    /// Sending has stopped for `limit`, or with `None` because there is nothing to do.
    pub fn on_stop(&mut self, now: Instant, limit: Option<Limit>) {
        let former = std::mem::replace(&mut self.limit, limit.map(|limit| (limit, now)));
        if let Some((former, since)) = former {
            self.counters.add_limited(former, now - since);
        }
    }
}
