//! The rate that the link has for us.
//!
//! Only a full link shows its own rate, so only then may a reading lower it. While there is no
//! queue the flow sends more, and goes on doing so for as long as that delivers more.

use crate::path::{Path, Reading};
use crate::units::{Instant, Rate, SaturatingSub, seconds};

/// The share that a probe adds after one round trip, and at the most. It doubles in each round
/// trip, so a steady link sees small probes and a tenfold rise takes about a dozen round trips.
const FIRST_PROBE: f64 = 0.02;
const LARGEST_PROBE: f64 = 0.5;
/// The flow is keeping up with the link's rate while it delivers this share of it. A slower one is
/// held back by something else, and a larger probe would only lie in wait.
const KEEPING_UP: f64 = 0.8;
/// A link that has become slower may be in a fade, so each finding leaves this share of its best rate.
const BEST_KEPT: f64 = 0.5;

#[derive(Debug, Clone, Default)]
pub struct Bandwidth {
    measured: Rate,
    /// The highest since the link was last shown to have become slower.
    best: Rate,
    /// The share that is added to the measured rate, to find more.
    probe: f64,
    /// Readings of packets that were sent before this have been taken in, or show a drain.
    seen_until: Option<Instant>,
    /// The rate before the latest overload, if that ended the start.
    interrupted: Option<Rate>,
}

/// How the standing queue compares with the target.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// The link may have room.
    Low,
    /// The link is full, and the queue is within the target.
    Full,
    Over,
    Long,
}

impl Bandwidth {
    pub fn measured(&self) -> Rate {
        self.measured
    }

    pub fn best(&self) -> Rate {
        self.best
    }

    /// The rate to assume for the link.
    pub fn sending(&self) -> Rate {
        self.measured * (1.0 + self.probe)
    }

    pub fn on_reading(&mut self, path: &Path, reading: &Reading, level: Level) {
        let since = self.seen_until.unwrap_or(reading.sent_at);
        if reading.sent_at < since && level < Level::Over {
            return;
        }
        self.seen_until = Some(reading.sent_at.max(since));
        let estimate = &path.estimate;
        if estimate.app_limited {
            return self.raise(estimate.rate);
        }
        let passed = seconds(reading.sent_at.saturating_sub(since));
        let rounds = (passed / seconds(reading.rtt).max(1e-6)).min(1.0);

        let probe = self.probe;
        match level {
            Level::Low => self.raise(estimate.rate),
            _ => self.follow(estimate.rate),
        }
        self.probe = match level {
            Level::Low if estimate.rate >= self.measured * KEEPING_UP => {
                ((probe + FIRST_PROBE) * rounds.exp2() - FIRST_PROBE).min(LARGEST_PROBE)
            }
            Level::Low => probe / rounds.exp2(),
            // Jitter alone now and then reads as a full link.
            Level::Full => probe / 2.0,
            Level::Over | Level::Long => 0.0,
        };
    }

    /// The link was full, and ran at `rate`.
    pub fn follow(&mut self, rate: Rate) {
        if rate > Rate::ZERO {
            (self.measured, self.probe) = (rate, 0.0);
        }
        self.best = self.best.max(rate);
    }

    /// The link has at least `rate`.
    pub fn raise(&mut self, rate: Rate) {
        self.measured = self.measured.max(rate);
        self.best = self.best.max(rate);
    }

    /// A drain ends at `now`. The empty queue that it made is no sign of room.
    pub fn pause(&mut self, now: Instant) {
        self.seen_until = Some(now);
    }

    /// Goes back to the best rate.
    pub fn restore(&mut self) {
        self.measured = self.best;
    }

    /// The link has become slower.
    pub fn forget_best(&mut self) {
        self.best = self.measured.max(self.best * BEST_KEPT);
    }

    /// Until the losses have been tested, the link is taken to have no more than has `arrived`.
    pub fn on_overload(&mut self, arrived: Rate, ends_startup: bool) {
        self.interrupted = ends_startup.then_some(self.measured);
        // A short sample can read far too low.
        self.best = arrived.clamp(self.measured * BEST_KEPT.powi(2), self.measured);
        self.probe = 0.0;
    }

    pub fn was_starting(&self) -> bool {
        self.interrupted.is_some()
    }

    /// The losses have proved to be random. Returns whether they had ended the start.
    pub fn resume_start(&mut self) -> bool {
        let rate = self.interrupted.take();
        rate.inspect(|&rate| self.raise(rate)).is_some()
    }
}
