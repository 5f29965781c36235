//! Takes our own packets out of the queue, to see whose the queue is. Times are in seconds.
//!
//! A flow's share of a queue is its share of the link, so the queue falls by that share.

use smoltcp::time::Instant;

use super::queue::{LONG_FROM, PACE_GAINS, Queue};
use crate::path::{Path, Reading};
use crate::units::{Rate, seconds};

/// A drain sheds this share more than it expects to have queued, for the error in the link's rate
/// and in the base delay.
const EXCESS: f64 = 0.25;
/// The shedding tapers off over this many segments, or over a burst of ACKs if that is longer.
const TAPER: f64 = 4.0;
/// It is over once this share of the taper is left.
const SHED_WITHIN: f64 = 0.1;
/// Readings to wait for after that. The first may have begun too soon.
const READINGS: u8 = 2;
/// It is over at once when the queue has fallen to this share. On a link that has sped up meanwhile,
/// the wait for the shedding to end would leave the link idle.
const GONE_BELOW: f64 = 0.1;
/// From this share on, the rest of the queue is put down to chance.
const OURS_FROM: f64 = 0.8;

#[derive(Debug, Clone, Copy)]
pub struct Drain {
    began: Instant,
    shed_until: Instant,
    /// The latest reading that the drain had not touched.
    reference: Reading,
    finding: Finding,
    readings: u8,
}

/// The queue before a drain took effect, and the least while it lasted.
#[derive(Debug, Clone, Copy)]
pub struct Finding {
    pub before: f64,
    pub least: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Owner {
    Us,
    /// Others have a part in it, and this is our share.
    Shared(f64),
    /// The queue is too short to tell.
    Unclear,
}

impl Drain {
    pub fn new(path: &Path, reading: &Reading, queue: &Queue) -> Self {
        Self {
            began: path.now,
            shed_until: path.now,
            reference: *reading,
            finding: Finding {
                before: queue.standing(path),
                least: f64::INFINITY,
            },
            readings: 0,
        }
    }

    /// Whether `reading` is of a packet that was sent before the drain began.
    pub fn precedes(&self, reading: &Reading) -> bool {
        reading.sent_at < self.began
    }

    /// Slow until the queue should be empty, and then the link's `rate`, which keeps it so.
    pub fn pace(&mut self, path: &Path, rate: Rate, queue: &Queue) -> Rate {
        // A flight that does not even fill the wire has nothing more to shed.
        let wire = rate.bytes_in(path.estimate.base_rtt) as f64;
        if f64::from(path.flight.in_flight) < (1.0 - EXCESS) * wire {
            return rate;
        }
        let left = queue.predicted(path, &self.reference, rate) + EXCESS * self.finding.before;
        let taper = seconds(path.estimate.bunching).max(TAPER / path.segments(rate, 1.0).max(1e-6));
        if left > SHED_WITHIN * taper && self.readings == 0 {
            self.shed_until = path.now;
        }
        rate * (1.0 - left / taper).clamp(PACE_GAINS.0, 1.0)
    }

    /// Returns the finding once the drain has been seen to its end.
    pub fn on_reading(&mut self, path: &Path, reading: &Reading, queue: &Queue) -> Option<Finding> {
        let met = queue.met_by(reading);
        if self.precedes(reading) {
            (self.reference, self.finding.before) = (*reading, met);
            return None;
        }
        self.finding.least = self.finding.least.min(met);
        self.readings += u8::from(reading.sent_at >= self.shed_until);
        let is_gone =
            met <= (seconds(path.estimate.jitter) / 2.0).max(GONE_BELOW * self.finding.before);
        (self.readings >= READINGS || is_gone).then_some(self.finding)
    }
}

impl Finding {
    /// `tolerance` is the shortest queue that can be told from none.
    pub fn owner(&self, path: &Path, tolerance: f64) -> Owner {
        // An empty queue reads as half the jitter on average.
        let queued = self.before - seconds(path.estimate.jitter) / 2.0;
        let share = (self.before - self.least) / queued.max(1e-6);
        if self.least > tolerance {
            Owner::Shared(share / (1.0 + EXCESS))
        } else if share >= OURS_FROM && self.before > LONG_FROM * tolerance {
            Owner::Us
        } else {
            Owner::Unclear
        }
    }
}
