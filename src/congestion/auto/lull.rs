//! Keeps the queue empty for a while, on behalf of an owner whose flows must all see it so.

use smoltcp::time::{Duration, Instant};

use crate::path::Path;
use crate::units::{Rate, duration, seconds};

/// The pace while the queue is shed, as a share of the link's rate.
const SHEDDING_GAIN: f64 = 0.5;
/// The pace that keeps it empty, though the measured rate may be a few percent too high.
const HOLDING_GAIN: f64 = 0.9;
/// It sheds this part of a round trip more than has been measured, for a queue that no flow sees.
const UNSEEN_DIVISOR: u32 = 4;

#[derive(Debug, Clone, Copy)]
pub struct Lull {
    shed_until: Instant,
    ends: Instant,
}

impl Lull {
    pub fn new(path: &Path, length: Duration) -> Self {
        let queue = path.estimate.queue + path.estimate.base_rtt / UNSEEN_DIVISOR;
        let shed_until = path.now + duration(seconds(queue) / (1.0 - SHEDDING_GAIN));
        Self {
            shed_until,
            ends: shed_until + length,
        }
    }

    pub fn pace(&self, now: Instant, rate: Rate) -> Rate {
        match now < self.shed_until {
            true => rate * SHEDDING_GAIN,
            false => rate * HOLDING_GAIN,
        }
    }

    pub fn is_over(&self, now: Instant) -> bool {
        now >= self.ends
    }
}
