//! Takes our own packets out of the queue, to see whose the queue is. Times are in seconds.
//!
//! A flow's share of a queue is its share of the link, so the queue falls by that share.

use super::NEGLIGIBLE;
use super::queue::{Finding, LONG_FROM, PACE_GAINS, Queue};
use crate::path::{Path, Reading};
use crate::units::{Duration, Instant, Rate, seconds};

/// A drain sheds this share more than it expects to have queued, for the error in the link's rate
/// and in the base delay.
const EXCESS: f64 = 0.25;
/// The shedding tapers off over this many segments, or over a burst of ACKs if that is longer.
const TAPER: f64 = 4.0;
/// Readings to wait for after that. The first may have begun too soon.
const READINGS: u8 = 2;

#[derive(Debug, Clone, Copy)]
pub struct Drain {
    /// It empties the queue that the doubling has made.
    pub follows_startup: bool,
    began: Instant,
    shed_until: Instant,
    base_rtt: Duration,
    /// The latest reading that the drain had not touched.
    reference: Reading,
    finding: Finding,
    readings: u8,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Owner {
    Us,
    /// Others have a part in it.
    Shared,
    /// The queue is too short to tell.
    Unclear,
}

impl Drain {
    pub fn new(path: &Path, reading: &Reading, queue: &Queue, follows_startup: bool) -> Self {
        Self {
            follows_startup,
            began: path.now,
            shed_until: path.now,
            reference: *reading,
            finding: Finding {
                before: queue.standing(path),
                least: f64::INFINITY,
                has_base_fallen: false,
            },
            base_rtt: path.estimate.base_rtt,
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
        if left > NEGLIGIBLE * taper && self.readings == 0 {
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
        let fall = seconds(self.base_rtt) - seconds(path.estimate.base_rtt + path.estimate.jitter);
        self.finding.has_base_fallen |= fall > NEGLIGIBLE * seconds(self.base_rtt);
        self.finding.least = self.finding.least.min(met);
        self.readings += u8::from(reading.sent_at >= self.shed_until);
        // On a link that has sped up meanwhile, to wait for the shedding to end would leave it idle.
        let is_gone =
            met <= (seconds(path.estimate.jitter) / 2.0).max(NEGLIGIBLE * self.finding.before);
        (self.readings >= READINGS || is_gone).then_some(self.finding)
    }
}

impl Finding {
    /// `tolerance` is the shortest queue that can be told from none.
    pub fn owner(&self, path: &Path, tolerance: f64) -> Owner {
        // An empty queue reads as half the jitter on average.
        let queued = self.before - seconds(path.estimate.jitter) / 2.0;
        let share = (self.before - self.least) / queued.max(1e-6);
        if self.least > tolerance || self.has_base_fallen {
            Owner::Shared
        } else if share * (1.0 + EXCESS) >= 1.0 && self.before > LONG_FROM * tolerance {
            Owner::Us
        } else {
            Owner::Unclear
        }
    }
}
