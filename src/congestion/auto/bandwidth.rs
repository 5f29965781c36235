//! The rate that the link has for us.
//!
//! Only a full link shows its own rate, so only then may a reading lower it. While there is no
//! queue the flow sends more, and goes on doing so for as long as that delivers more.

use smoltcp::time::Instant;

use super::ceiling::Ceiling;
use super::queue::Level;
use crate::path::{Path, Reading};
use crate::units::{Rate, seconds};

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
    /// The shares that are added to the measured rate: to find more, and to even out with siblings.
    probe: f64,
    /// Readings of packets that were sent before this have been taken in, or show a drain.
    seen_until: Option<Instant>,
    ceiling: Option<Ceiling>,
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
        self.limit(self.measured * (1.0 + self.probe))
    }

    pub fn limit(&self, rate: Rate) -> Rate {
        self.ceiling
            .map_or(rate, |ceiling| rate.min(ceiling.rate()))
    }

    pub fn has_ceiling(&self) -> bool {
        self.ceiling.is_some()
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
        let passed = seconds(reading.sent_at.max(since) - since);
        let rounds = (passed / seconds(reading.rtt).max(1e-6)).min(1.0);
        if !estimate.is_testing_loss {
            self.ceiling = self.ceiling.and_then(|ceiling| ceiling.after(rounds));
        }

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

    pub fn hold_to(&mut self, rate: Rate) {
        if self.sending() > rate {
            (self.measured, self.probe) = (self.measured.min(rate), 0.0);
        }
    }

    /// A drain ends at `now`. The empty queue that it made is no sign of room.
    pub fn pause(&mut self, now: Instant) {
        self.seen_until = Some(now);
    }

    /// What we yielded to was no queue.
    pub fn restore(&mut self) {
        self.measured = self.best;
    }

    /// The link has become slower.
    pub fn forget_best(&mut self) {
        self.best = self.measured.max(self.best * BEST_KEPT);
    }

    pub fn on_overload(&mut self, arrived: Rate, in_startup: bool) {
        let ceiling = Ceiling::new(self.measured, arrived, in_startup);
        self.ceiling = Some(ceiling);
        self.best = self.best.min(ceiling.plateau());
        (self.measured, self.probe) = (self.measured.min(ceiling.plateau()), 0.0);
    }

    pub fn lift_ceiling(&mut self) {
        self.ceiling = None;
    }

    pub fn on_mark(&mut self) {
        self.on_overload(self.measured, false);
    }

    /// Takes back the fall that tested the losses. Returns whether it had ended the start.
    pub fn on_random_loss(&mut self) -> bool {
        let Some((before, in_startup)) = self.ceiling.take().map(Ceiling::interrupted) else {
            return false;
        };
        self.raise(before);
        in_startup
    }
}
