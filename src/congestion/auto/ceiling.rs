//! A limit for a link that drops without queueing: a policer, or a tiny buffer.
//!
//! The limit follows CUBIC's curve. It starts a little under the rate that arrived, stays long near
//! that rate, and then rises ever faster.

use crate::units::Rate;

/// The share by which it starts lower, and the round trips until it is back at the rate that
/// arrived. With a bucket of one bandwidth-delay product, a policer then drops about 1%.
const DEPTH: f64 = 0.08;
const PLATEAU_ROUNDS: f64 = 10.0;
/// It is lifted once the link has borne this many times that rate.
const LIFTED_AT: f64 = 2.0;
/// One verdict leaves at least this share of the rate, since a short sample can read far too low.
const LEAST_KEPT: f64 = 0.25;

#[derive(Debug, Clone, Copy)]
pub struct Ceiling {
    plateau: Rate,
    /// Round trips since the losses ended.
    rounds: f64,
    /// The rate before, and whether the flow was still starting.
    interrupted: (Rate, bool),
}

impl Ceiling {
    pub fn new(measured: Rate, arrived: Rate, in_startup: bool) -> Self {
        Self {
            plateau: arrived.max(measured * LEAST_KEPT),
            rounds: 0.0,
            interrupted: (measured, in_startup),
        }
    }

    pub fn rate(&self) -> Rate {
        self.plateau * (1.0 + DEPTH * (self.rounds / PLATEAU_ROUNDS - 1.0).powi(3))
    }

    pub fn plateau(&self) -> Rate {
        self.plateau
    }

    /// `None` once it is no longer needed.
    pub fn after(mut self, rounds: f64) -> Option<Self> {
        self.rounds += rounds;
        (self.rate() < self.plateau * LIFTED_AT).then_some(self)
    }

    pub fn interrupted(self) -> (Rate, bool) {
        self.interrupted
    }
}
