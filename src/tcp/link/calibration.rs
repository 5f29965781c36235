//! When to empty the link's queue, so that every flow measures the delay of its own path.
//!
//! A flow whose least delay holds a queue reads the link's as too short, and the shortest reading
//! wins. A drain would correct it, but among hundreds of flows only a few have their turn during one.

use smoltcp::time::{Duration, Instant};

/// A drain suffices while all flows have a turn within this part of the round trip.
const DRAIN_DIVISOR: u32 = 2;
/// Lulls are at least this many round trips and this many rounds of turns apart, which keeps their
/// cost near 2% of the link while new flows keep coming.
const LEAST_APART: (u32, u32) = (32, 8);
/// Without new flows they are this far apart, which is within the 30 s that a least delay is kept.
const MOST_APART: Duration = Duration::from_secs(20);

#[derive(Debug, Default)]
pub struct Calibration {
    latest: Option<Instant>,
    /// A baseline has been made or corrected since then.
    is_in_doubt: bool,
}

impl Calibration {
    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// `cycle` is the time in which every busy flow has a turn.
    pub fn is_due(&self, now: Instant, rtt: Duration, cycle: Duration) -> bool {
        let least = (rtt * LEAST_APART.0).max(cycle * LEAST_APART.1);
        let apart = match self.is_in_doubt {
            true => least,
            false => least.max(MOST_APART),
        };
        cycle > rtt / DRAIN_DIVISOR && self.latest.is_none_or(|at| now >= at + apart)
    }

    pub fn begin(&mut self, now: Instant) {
        (self.latest, self.is_in_doubt) = (Some(now), false);
    }
}
