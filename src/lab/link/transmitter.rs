//! The work that a link has taken on and not yet done.

use std::sync::Arc;

use super::queue::Occupancy;
use super::{Capacity, CapacityTrace, Settings};
use crate::units::{Duration, Instant, Rate};

#[derive(Debug)]
pub enum Transmitter {
    Steady(Steady),
    Traced(Traced),
}

#[derive(Debug)]
pub struct Steady {
    micros_per_byte: f64,
    /// Fractional, because a fast link sends several packets in one tick of the clock.
    backlog_micros: f64,
    as_of: Instant,
}

#[derive(Debug)]
pub struct Traced {
    trace: Arc<CapacityTrace>,
    /// The bytes of the trace that have been used, promised to a packet, or let pass.
    taken: u64,
}

impl Transmitter {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let traced = |trace| Self::Traced(Traced { trace, taken: 0 });
        match &settings.capacity {
            Capacity::Steady => Self::Steady(Steady {
                micros_per_byte: micros_per_byte(settings.rate),
                backlog_micros: 0.0,
                as_of: Instant::ZERO,
            }),
            Capacity::Fading { depth } => {
                traced(CapacityTrace::fading(settings.rate, *depth, seed).into())
            }
            Capacity::Recorded(trace) => traced(Arc::clone(trace)),
        }
    }

    /// A trace keeps its own rate.
    pub fn set_rate(&mut self, rate: Rate) {
        if let Self::Steady(steady) = self {
            steady.micros_per_byte = micros_per_byte(rate);
        }
    }

    /// Returns what a packet that comes at `now` finds.
    pub fn advance(&mut self, now: Instant) -> Occupancy {
        match self {
            Self::Steady(steady) => steady.advance(now),
            Self::Traced(traced) => traced.advance(now),
        }
    }

    /// Returns when the packet's last bit leaves, to the nearest microsecond.
    pub fn transmit(&mut self, bytes: usize) -> Instant {
        match self {
            Self::Steady(steady) => {
                steady.backlog_micros += bytes as f64 * steady.micros_per_byte;
                steady.as_of + Duration::from_micros((steady.backlog_micros + 0.5) as u64)
            }
            Self::Traced(traced) => {
                traced.taken += bytes as u64;
                traced.trace.time_of(traced.taken)
            }
        }
    }
}

impl Steady {
    fn advance(&mut self, now: Instant) -> Occupancy {
        let elapsed = now.total_micros() - self.as_of.total_micros();
        let idle_micros = (elapsed as f64 - self.backlog_micros).max(0.0);
        self.backlog_micros = (self.backlog_micros - elapsed as f64).max(0.0);
        self.as_of = now;
        Occupancy {
            bytes: (self.backlog_micros / self.micros_per_byte + 0.5) as u64,
            wait: Duration::from_micros(self.backlog_micros as u64),
            idle_bytes: idle_micros / self.micros_per_byte,
        }
    }
}

impl Traced {
    fn advance(&mut self, now: Instant) -> Occupancy {
        let passed = self.trace.bytes_before(now);
        let idle_bytes = passed.saturating_sub(self.taken) as f64;
        self.taken = self.taken.max(passed);
        Occupancy {
            bytes: self.taken - passed,
            wait: self.trace.time_of(self.taken).max(now) - now,
            idle_bytes,
        }
    }
}

fn micros_per_byte(rate: Rate) -> f64 {
    8e6 / rate.bits_per_second().max(1) as f64
}
