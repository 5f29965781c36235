//! What a queue does about congestion before its buffer is full.

use crate::units::{Duration, Fraction, Size};

/// RED's weight for each packet in the average queue, as Floyd and Jacobson advise.
const RED_WEIGHT: f64 = 0.002;
/// Where CoDel begins to act (RFC 8289).
const MARK_THRESHOLD: Duration = Duration::from_millis(5);
/// An idle link ages RED's average as if packets of this size had found the queue empty.
const TYPICAL_PACKET: f64 = 1500.0;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Queue {
    #[default]
    DropTail,
    /// Random Early Detection. It marks the packets that can be marked, and drops the others.
    Red(Red),
    /// Marks every packet that would wait longer than this, and drops none until the buffer is full.
    MarkOnly(Duration),
}

/// A [`Queue`] without its thresholds, as a user names it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum QueueKind {
    #[default]
    DropTail,
    Red,
    MarkOnly,
}

impl QueueKind {
    /// With the usual thresholds.
    pub fn for_buffer(self, buffer: Size) -> Queue {
        match self {
            Self::DropTail => Queue::DropTail,
            Self::Red => Queue::Red(Red::for_buffer(buffer)),
            Self::MarkOnly => Queue::MarkOnly(MARK_THRESHOLD),
        }
    }
}

/// The chance of a signal rises from 0 at an average queue of `min` to `probability` at `max`. From
/// there on every packet is a candidate for dropping, with a chance that reaches 1 at twice `max`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Red {
    pub min: Size,
    pub max: Size,
    pub probability: Fraction,
}

impl Red {
    /// Thresholds at a tenth and three tenths of the buffer.
    pub fn for_buffer(buffer: Size) -> Self {
        Self {
            min: Size::from_bytes(buffer.bytes() / 10),
            max: Size::from_bytes(buffer.bytes() * 3 / 10),
            probability: Fraction::new(0.1),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    None,
    Mark,
    MarkOrDrop,
    Drop,
}

/// The queue as a packet finds it.
#[derive(Debug, Clone, Copy)]
pub struct Occupancy {
    pub bytes: u64,
    pub wait: Duration,
    /// What the link could have sent while it stood idle.
    pub idle_bytes: f64,
}

#[derive(Debug, Default)]
pub struct Manager {
    average: f64,
    /// Packets since the last signal.
    count: u32,
}

impl Manager {
    pub fn judge(&mut self, queue: &Queue, found: Occupancy, random: &mut fastrand::Rng) -> Signal {
        match queue {
            Queue::Red(red) => self.red(red, found, random),
            Queue::MarkOnly(threshold) if found.wait > *threshold => Signal::Mark,
            Queue::MarkOnly(_) | Queue::DropTail => Signal::None,
        }
    }

    fn red(&mut self, red: &Red, found: Occupancy, random: &mut fastrand::Rng) -> Signal {
        if found.idle_bytes > 0.0 {
            self.average *= (1.0 - RED_WEIGHT).powf(found.idle_bytes / TYPICAL_PACKET);
        }
        self.average += RED_WEIGHT * (found.bytes as f64 - self.average);
        let (min, max) = (red.min.bytes() as f64, red.max.bytes() as f64);
        let top = red.probability.get();
        let (chance, signal) = if self.average <= min {
            self.count = 0;
            return Signal::None;
        } else if self.average < max {
            (top * (self.average - min) / (max - min), Signal::MarkOrDrop)
        } else {
            (top + (1.0 - top) * (self.average - max) / max, Signal::Drop)
        };
        // The count spaces the signals evenly, where plain chance would bunch them.
        self.count += 1;
        if random.f64() * (1.0 - f64::from(self.count) * chance) >= chance {
            return Signal::None;
        }
        self.count = 0;
        signal
    }
}
