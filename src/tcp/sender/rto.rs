//! The retransmission timer's backoff (RFC 6298, section 5), which the persist timer shares.

use crate::path::RttEstimator;
use crate::units::{Duration, Instant};

#[derive(Debug, Default)]
pub struct RetransmitTimer {
    /// The doublings of the timeout.
    backoff: u32,
    /// The backoff that may outlast an ACK which gives no RTT sample.
    lasting_backoff: u8,
    /// Probes of the closed window that the peer has answered. They are kept apart from the backoff,
    /// or a peer that falls silent after a long pause would be tried only once a minute.
    answered_probes: u8,
    /// Timeouts since data was last acknowledged.
    timeouts_in_a_row: u32,
    stalled_since: Option<Instant>,
}

impl RetransmitTimer {
    pub fn timeout(&self, rtt: &RttEstimator) -> Duration {
        rtt.timeout(self.backoff)
    }

    /// When a timer first ran out with no answer since.
    pub fn stalled_since(&self) -> Option<Instant> {
        self.stalled_since
    }

    /// Returns the number of timeouts since data was last acknowledged.
    pub fn on_timeout(&mut self, now: Instant) -> u32 {
        self.back_off(now);
        self.timeouts_in_a_row += 1;
        self.timeouts_in_a_row
    }

    pub fn back_off(&mut self, now: Instant) {
        self.backoff += 1;
        self.stalled_since.get_or_insert(now);
    }

    pub fn back_off_to(&mut self, doublings: u32) {
        self.backoff = self.backoff.max(doublings);
    }

    pub fn reset_backoff(&mut self) {
        self.backoff = 0;
    }

    /// A peer that answers may keep its window closed for ever (RFC 9293, 3.8.6.1).
    pub fn on_closed_window(&mut self) {
        self.stalled_since = None;
    }

    /// Returns the wait before the next probe, which doubles with each answer.
    pub fn on_probe_answered(&mut self, rtt: &RttEstimator) -> Duration {
        (self.stalled_since, self.backoff) = (None, 0);
        self.answered_probes = self.answered_probes.saturating_add(1);
        rtt.timeout(self.answered_probes.into())
    }

    pub fn on_window_opened(&mut self) {
        (self.backoff, self.answered_probes) = (0, 0);
    }

    /// The cumulative ACK has advanced.
    pub fn on_progress(&mut self) {
        (self.stalled_since, self.timeouts_in_a_row) = (None, 0);
    }

    /// Data has been delivered. Returns whether the timeout can be trusted again.
    ///
    /// Karn's rule keeps the backoff until the RTT has been sampled, since the RTT may have outgrown
    /// the timeout. But an outage's backoff would then delay the next repair by as long as the outage
    /// lasted. So it is dropped, and each time that brings no sample, one more doubling is kept.
    pub fn on_delivery(&mut self, has_sample: bool) -> bool {
        if has_sample {
            (self.backoff, self.lasting_backoff) = (0, 0);
            return true;
        }
        if self.backoff <= self.lasting_backoff.into() {
            return false;
        }
        self.backoff = self.lasting_backoff.into();
        self.lasting_backoff = self.lasting_backoff.saturating_add(1);
        self.backoff == 0
    }
}
