//! RACK (RFC 8985, section 6): a segment is lost when one sent later has arrived, and enough time
//! has passed that reordering cannot explain it.

use super::scoreboard::{Delivery, Scoreboard};
use crate::path::{RttEstimator, Stamp};
use crate::tcp::{Offset, Span, empty_by_default};
use crate::units::{Duration, Instant};

const DUP_THRESH: u64 = 3;
/// Recoveries after which a widened reordering window is narrowed again.
const WIDENING_LIFETIME: u8 = 16;

#[derive(Debug, Default)]
pub struct Rack {
    /// The serial number and end of the latest transmission known to have arrived.
    newest: (u64, Offset),
    rtt: Duration,
    highest_delivered: Offset,
    reordering_seen: bool,
    widenings: u32,
    recoveries_left: u8,
    /// The window is widened once in a round trip: not again before this is acknowledged.
    widened_until: Offset,
}

/// What one look at the scoreboard found.
#[derive(Debug, Default)]
pub struct Findings {
    /// What was marked, in the order of sending.
    pub lost: Vec<(Span, Stamp)>,
    /// When a segment that is overdue, but may only be late, is to be looked at again.
    pub retry_at: Option<Instant>,
}

impl Findings {
    /// From the lowest offset that was marked to the highest.
    pub fn extent(&self) -> Option<Span> {
        let spans = self.lost.iter().map(|(span, _)| span.clone());
        spans.reduce(|all, span| all.start.min(span.start)..all.end.max(span.end))
    }
}

empty_by_default!(Rack);

impl Rack {
    /// Steps 2 and 3. The deliveries of one ACK must come in the order of their offsets.
    pub fn on_delivery(&mut self, now: Instant, delivery: &Delivery, min_rtt: Duration) {
        let Delivery { span, sent, .. } = delivery;
        self.reordering_seen |= span.end < self.highest_delivered && !sent.is_repeat;
        self.highest_delivered = self.highest_delivered.max(span.end);

        let rtt = now - sent.at();
        // So early an ACK answers the original, not the retransmission.
        let ambiguous = sent.is_repeat && rtt < min_rtt;
        if !ambiguous && (sent.serial, span.end) > self.newest {
            self.newest = (sent.serial, span.end);
            self.rtt = rtt;
        }
    }

    /// Step 4: a D-SACK shows that we retransmitted too soon.
    pub fn on_dsack(&mut self, acked: Offset, next: Offset) {
        self.reordering_seen = true;
        if acked >= self.widened_until {
            self.widened_until = next;
            self.widenings = (self.widenings + 1).min(255);
            self.recoveries_left = WIDENING_LIFETIME;
        }
    }

    /// After a needless timeout: the ACK that seemed to be for the retransmission was not, and
    /// would make the whole flight before it look lost.
    pub fn forget_newest(&mut self) {
        self.newest = (0, 0);
    }

    pub fn has_seen_reordering(&self) -> bool {
        self.reordering_seen
    }

    pub fn on_recovered(&mut self) {
        self.recoveries_left = self.recoveries_left.saturating_sub(1);
        if self.recoveries_left == 0 {
            self.widenings = 0;
        }
    }

    /// Step 4. `sacked` counts segments.
    pub fn reordering_window(&self, rtt: &RttEstimator, repairing: bool, sacked: u64) -> Duration {
        if !self.reordering_seen && (repairing || sacked >= DUP_THRESH) {
            return Duration::ZERO;
        }
        (rtt.min() * (1 + self.widenings) / 4).min(rtt.smoothed())
    }

    /// Step 5.
    pub fn detect(&self, now: Instant, window: Duration, board: &mut Scoreboard) -> Findings {
        let mut findings = Findings::default();
        while let Some((span, sent)) = board.oldest_before(self.newest) {
            let due = sent.at() + self.rtt + window;
            if due > now {
                findings.retry_at = Some(due);
                break;
            }
            board.mark_lost(span.clone());
            findings.lost.push((span, sent.stamp));
        }
        findings
    }
}
