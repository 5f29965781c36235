//! What a sender reports of its work.

use super::empty_by_default;
use crate::label::labelled;
use crate::units::Duration;

/// What a sender has done since its counters were last taken.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// Payload, retransmissions included.
    pub sent_bytes: u64,
    /// Payload that has been cumulatively acknowledged.
    pub delivered_bytes: u64,
    pub retransmitted_segments: u64,
    pub retransmitted_bytes: u64,
    pub timeouts: u64,
    /// Windows of data in which the peer echoed an ECN mark.
    pub ecn_echoes: u64,
    limited: [Duration; Limit::ALL.len()],
}

empty_by_default!(Counters);

impl Counters {
    /// The time that `limit` held the sender back. Idle time is in none of them.
    pub fn limited_by(&self, limit: Limit) -> Duration {
        self.limited[limit as usize]
    }

    pub(super) fn add_limited(&mut self, limit: Limit, time: Duration) {
        self.limited[limit as usize] += time;
    }
}

impl std::ops::AddAssign for Counters {
    fn add_assign(&mut self, more: Self) {
        self.sent_bytes += more.sent_bytes;
        self.delivered_bytes += more.delivered_bytes;
        self.retransmitted_segments += more.retransmitted_segments;
        self.retransmitted_bytes += more.retransmitted_bytes;
        self.timeouts += more.timeouts;
        self.ecn_echoes += more.ecn_echoes;
        for limit in Limit::ALL {
            self.add_limited(limit, more.limited_by(limit));
        }
    }
}

labelled! {
    /// What keeps a busy sender from sending more.
    Limit {
        /// The congestion window, or the pace that follows from it.
        Window = "window",
        /// The peer's receive window.
        Receiver = "receiver",
        /// The source has given us no more.
        Sender = "sender",
        RateCap = "rate_cap",
        /// The pace of a link that the flow shares with others.
        SharedLink = "shared_link",
    }
}
