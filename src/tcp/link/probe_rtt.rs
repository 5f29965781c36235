//! Empties the link's queue for one round of turns, so that every flow measures its own path's delay.
//!
//! A flow whose least delay holds a queue reads the link's as too short, and the shortest reading
//! wins. A controller's own drain is too brief: among hundreds of flows, few have their turn in it.

use smoltcp::time::{Duration, Instant};

use crate::path::Estimate;

/// No probe is needed while all flows have a turn within this part of the round trip.
const DRAIN_DIVISOR: u32 = 2;
/// Probes are at least this many round trips and this many rounds of turns apart, which keeps their
/// cost near 2% of the link while new flows keep coming.
const LEAST_APART: (u32, u32) = (32, 8);
/// Without new flows they are this far apart, which is within the 30 s that a least delay is kept.
const MOST_APART: Duration = Duration::from_secs(20);
/// The shares of the link's rate at which the queue is shed, and then kept empty though the measured
/// rate may be a few percent too high.
const GAINS: (f64, f64) = (0.5, 0.9);
/// It sheds this part of a round trip more than has been measured, for a queue that no flow sees.
const UNSEEN_DIVISOR: u32 = 4;

#[derive(Debug, Default)]
pub struct ProbeRtt {
    /// When the latest one had shed the queue, and when it ended.
    latest: Option<(Instant, Instant)>,
    /// A baseline has been made or corrected since it began.
    is_in_doubt: bool,
}

impl ProbeRtt {
    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// Begins one if it is due. `cycle` is the time in which every busy flow has a turn.
    pub fn consider(&mut self, now: Instant, estimate: &Estimate, cycle: Duration) {
        let rtt = estimate.base_rtt;
        let least = ((rtt + estimate.queue) * LEAST_APART.0).max(cycle * LEAST_APART.1);
        let apart = if self.is_in_doubt {
            least
        } else {
            least.max(MOST_APART)
        };
        if cycle > rtt / DRAIN_DIVISOR
            && self
                .latest
                .is_none_or(|(_, end)| now + cycle >= end + apart)
        {
            let shed_at = now + (estimate.queue + rtt / UNSEEN_DIVISOR) * 2;
            (self.latest, self.is_in_doubt) = (Some((shed_at, shed_at + cycle)), false);
        }
    }

    /// The share of the link's rate to send at, while one lasts.
    pub fn gain(&self, now: Instant) -> Option<f64> {
        let (shed_at, _) = self.latest.filter(|&(_, end)| now < end)?;
        Some(if now < shed_at { GAINS.0 } else { GAINS.1 })
    }
}
