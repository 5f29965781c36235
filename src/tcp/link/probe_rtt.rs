//! Empties the link's queue for one round of turns, so that every flow measures its own path's delay.
//!
//! A flow whose least delay holds a queue reads the link's as too short, and the shortest reading
//! wins. A controller's own drain is too brief: among hundreds of flows, few have their turn in it.

use super::Direction;
use crate::path::Estimate;
use crate::units::{Duration, Instant};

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

/// What a delay says of its flow's baseline.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    #[default]
    None,
    /// It has just been made or corrected.
    New,
    /// It was made for a longer route, and has proved to hold a queue. More of that may be left.
    Fallen,
}

#[derive(Debug, Default)]
pub struct ProbeRtt {
    /// When the latest one had shed the queue, and when it ended.
    latest: Option<(Instant, Instant)>,
    /// What has been found since it began.
    doubt: Doubt,
}

impl ProbeRtt {
    pub fn doubt(&mut self, doubt: Doubt) {
        self.doubt = self.doubt.max(doubt);
    }

    /// When the latest one that is over had emptied the queue.
    pub fn emptied_at(&self, now: Instant) -> Option<Instant> {
        Some(self.latest.filter(|&(_, end)| now >= end)?.0)
    }

    /// Begins one if it is due. `cycle` is the time in which every busy flow has a turn.
    pub fn consider(
        &mut self,
        now: Instant,
        estimate: &Estimate,
        cycle: Duration,
        direction: Direction,
    ) {
        let rtt = estimate.base_rtt;
        let least = ((rtt + estimate.queue) * LEAST_APART.0).max(cycle * LEAST_APART.1);
        let apart = match self.doubt {
            Doubt::None => least.max(MOST_APART),
            Doubt::New => least,
            Doubt::Fallen => rtt + estimate.queue,
        };
        // Window that servers have yet to use can hide a drain altogether.
        let is_needed = cycle > rtt / DRAIN_DIVISOR
            || direction == Direction::Inward
            || self.doubt == Doubt::Fallen;
        let is_due = |(_, end)| now + cycle >= end + apart;
        if is_needed && self.latest.is_none_or(is_due) {
            let shed_at = now + (estimate.queue + rtt / UNSEEN_DIVISOR) * 2;
            (self.latest, self.doubt) = (Some((shed_at, shed_at + cycle)), Doubt::None);
        }
    }

    /// The share of the link's rate to send at, while one lasts.
    pub fn gain(&self, now: Instant) -> Option<f64> {
        let (shed_at, _) = self.latest.filter(|&(_, end)| now < end)?;
        Some(if now < shed_at { GAINS.0 } else { GAINS.1 })
    }
}
