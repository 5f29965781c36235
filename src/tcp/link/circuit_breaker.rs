//! Keeps `fixed` from flooding a link that is slower than its rule says (RFC 8084).
//!
//! It counts only losses that later deliveries have proved. So a host that is silent, or ACKs that
//! are late, do not trip it. While it is tripped, the link runs under congestion control.

use super::narrow_path::ByteCounts;
use crate::path::FRAME;
use crate::units::{Duration, Instant, Rate};

/// It trips if more than this share is lost. No link that TCP can use loses so much at random.
const MOST_LOSS: f64 = 1.0 / 3.0;
/// That must happen in this many intervals in a row, since a short outage spoils one.
const STRIKES: u8 = 2;
/// An interval lasts half a round trip, and at least this long and for this many bytes, so that
/// chance puts it out by a few percent only.
const LEAST_INTERVAL: Duration = Duration::from_millis(100);
const LEAST_BYTES: u64 = 64 * FRAME as u64;
/// It is reset when congestion control has found this share of the set rate for as many intervals.
const RESET_FROM: f64 = 0.9;
/// It is also reset when the link has not been full for this long, since nothing else would show then
/// that the rate is back. A link that is still slow trips it again within a few round trips.
const RESET_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct CircuitBreaker {
    /// When the interval began, and the link's totals by then.
    interval: Option<(Instant, ByteCounts)>,
    strikes: u8,
    /// While it is tripped: when the link was last full.
    full_at: Option<Instant>,
}

impl CircuitBreaker {
    pub fn is_tripped(&self, now: Instant) -> bool {
        self.full_at.is_some_and(|at| now < at + RESET_AFTER)
    }

    /// Returns the rate that has arrived, if it trips now. `is_busy` says that flows wait for turns.
    pub fn on_delivery(
        &mut self,
        now: Instant,
        counts: ByteCounts,
        rtt: Duration,
        set: Rate,
        is_busy: bool,
    ) -> Option<Rate> {
        let is_tripped = self.is_tripped(now);
        let full_at = self.full_at.filter(|_| is_tripped);
        self.full_at = full_at.map(|at| if is_busy { now } else { at });
        let (began, before) = *self.interval.get_or_insert((now, counts));
        let counted = counts.less(before);
        let bytes = counted.delivered + counted.lost;
        if now < began + (rtt / 2).max(LEAST_INTERVAL) || bytes < LEAST_BYTES {
            return None;
        }
        self.interval = Some((now, counts));
        let is_flooded = counted.lost_share() > MOST_LOSS;
        let is_strike = match is_tripped {
            true => !is_flooded && Rate::of(bytes as f64, now - began) >= set * RESET_FROM,
            false => is_flooded,
        };
        self.strikes = if is_strike { self.strikes + 1 } else { 0 };
        if self.strikes < STRIKES {
            return None;
        }
        (self.strikes, self.full_at) = (0, (!is_tripped).then_some(now));
        self.full_at
            .map(|_| Rate::of(counted.delivered as f64, now - began))
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/tcp/link/circuit_breaker.rs"]
mod tests;
